import sys

from fieldfit.cli import program

if __name__ == "__main__":
    sys.exit(program())
