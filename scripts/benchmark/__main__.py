import sys

from scripts.benchmark.cli import main

if __name__ == "__main__":
    main(sys.argv[1:])
