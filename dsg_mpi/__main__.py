import sys

from dsg_mpi.cli.main import main

sys.exit(main())
