import sys

from soak.campaign import main

sys.exit(main())
