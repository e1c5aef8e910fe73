"""`make lowest` would take a later version without a word, if two floors could not be installed together."""

import os
import sys
import tomllib
from importlib.metadata import version

import pytest
from packaging.requirements import Requirement
from packaging.version import Version
from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def requirements(texts):
    for each in map(Requirement, texts):
        if each.name == PROJECT["name"]:
            for extra in each.extras:
                yield from requirements(PROJECT["optional-dependencies"][extra])
        else:
            yield each


@pytest.mark.skipif("REPLICATE_LOWEST" not in os.environ, reason="only make lowest installs the floors")
@pytest.mark.skipif(sys.version_info >= (3, 12), reason="not every floor has wheels for a later Python")
def test_the_versions_that_run_are_the_floors():
    installed = list(requirements([*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["test"]]))
    floors = {each.name: Version(end.version) for each in installed for end in each.specifier if end.operator == ">="}
    assert {each.name: Version(version(each.name)) for each in installed} == floors
