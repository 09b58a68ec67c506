"""The one reader behind training, evaluation, the command line and the service."""
