import sys

from torchep.cli import main

if __name__ == "__main__":
    sys.exit(main())
