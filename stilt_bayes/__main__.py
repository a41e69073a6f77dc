"""`python -m stilt_bayes` runs the command line."""

from stilt_bayes.cli import main

main()
