"""`make compare`. Worker processes cannot import a package's `__main__`, so the work is in `comparison`."""

from benchmarks.rivals.comparison import main

main()
