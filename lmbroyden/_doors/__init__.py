"""The doors: they turn what callers and other libraries have into what the loop needs."""
