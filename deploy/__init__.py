"""Launchers and generators, run from the checkout as `python -m deploy.NAME`. Not part of the wheel."""
