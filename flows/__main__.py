import sys

from kmhe.flows.command import main

if __name__ == "__main__":
    sys.exit(main())
