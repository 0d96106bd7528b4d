import sys

from torchmg.cli import main

sys.exit(main())
