"""conda-forge.py PREFIX PACKAGE...: installs conda-forge's packages, for a user who has no conda."""

import asyncio
import sys

import rattler


async def install(prefix, *packages):
    records = await rattler.solve(["conda-forge"], packages, virtual_packages=rattler.VirtualPackage.detect())
    await rattler.install(records, prefix, show_progress=False)


asyncio.run(install(*sys.argv[1:]))
