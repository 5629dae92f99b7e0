"""`python -m stream_im` is the `stream-im` command."""

from stream_im.cli.main import main

main()
