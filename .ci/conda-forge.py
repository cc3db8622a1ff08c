"""conda-forge.py CACHE PREFIX PACKAGE...: installs conda-forge's packages, for a user who has no conda."""

import asyncio
import os
import sys
from pathlib import Path

import rattler


async def install(cache, prefix, *packages):
    gateway = rattler.Gateway(cache_dir=Path(cache, "index"))
    machine = rattler.VirtualPackage.detect()
    records = await rattler.solve(["conda-forge"], packages, gateway=gateway, virtual_packages=machine)
    await rattler.install(records, prefix, cache_dir=Path(cache, "packages"), show_progress=False)


asyncio.run(install(*sys.argv[1:]))
# rattler's threads can crash Python while it shuts down.
os._exit(0)
