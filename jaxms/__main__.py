import sys

from jaxms._cli import main

sys.exit(main())
