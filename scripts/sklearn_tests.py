"""Run scikit-learn's own tests of its linear models on our estimators, and sort what fails.

    python scripts/sklearn_tests.py [--list] [--glm] [pytest's arguments, such as -k lasso_cv]

The tests are those that the installed scikit-learn ships. Only tests that fit one of our estimators count.
A failure must be one of the differences in sklearn_differences.toml, or the exit status is 1.
"""

import argparse
import dataclasses
import fnmatch
import functools
import importlib
import re
import sys
import tomllib
from collections import defaultdict
from pathlib import Path

import pytest
import sklearn.linear_model

from hydra_torch import estimators

MODULES = (
    "tests.test_coordinate_descent",
    "tests.test_sparse_coordinate_descent",
    "tests.test_logistic",
    "tests.test_ridge",
)
#: These take longer than all the others.
GLM = "_glm.tests.test_glm"
#: Where our default is another model on purpose, the tests get scikit-learn's.
DEFAULTS = {"multi_class": "multinomial"}
SECONDS_FOR_A_TEST = 30


class Swap:
    """A pytest plugin."""

    def __init__(self):
        self.names = [name for name in estimators.__all__ if hasattr(sklearn.linear_model, name)]
        self.used, self.passed, self.failed = False, 0, {}

    def pytest_sessionstart(self):
        importlib.import_module("sklearn.linear_model._glm")  # which must keep its own classes
        for name in self.names:
            ours = getattr(estimators, name)
            ours.fit = self._noting(ours.fit)
            for key in DEFAULTS.keys() & {field.name for field in dataclasses.fields(ours)}:
                ours.__init__.__kwdefaults__[key] = DEFAULTS[key]
            setattr(sklearn.linear_model, name, ours)

    def _noting(self, fit):
        @functools.wraps(fit)
        def noted(*arguments, **keywords):
            self.used = True
            return fit(*arguments, **keywords)

        return noted

    def pytest_collection_modifyitems(self, items):
        """Spare the time of tests that name none of our estimators."""
        items[:] = [item for item in items if self._mentions(item)]

    def _mentions(self, item):
        codes, words = [item.function.__code__], repr(getattr(getattr(item, "callspec", None), "params", ""))
        helpers = (getattr(item.module, name, None) for name in codes[0].co_names)
        codes += [
            h.__code__
            for h in helpers
            if getattr(h, "__module__", "") == item.module.__name__ and hasattr(h, "__code__")
        ]
        named = {name for code in codes for name in code.co_names}
        return "glm_dataset" in item.fixturenames or not named.union(re.findall(r"\w+", words)).isdisjoint(
            self.names
        )

    def pytest_runtest_setup(self):
        self.used = False

    def pytest_runtest_logreport(self, report):
        if report.failed:
            crash = getattr(report.longrepr, "reprcrash", None)
            message = " ".join((crash.message if crash else str(report.longrepr)).split())
            self.failed[report.nodeid.partition("::")[2]] = message
        elif report.when == "call" and report.passed:
            self.passed += self.used


def sort(failed):
    """The failures by the difference that explains them, or under None."""
    known = tomllib.loads(Path(__file__).with_name("sklearn_differences.toml").read_text())
    kinds = defaultdict(list)
    for test, message in failed.items():
        line = f"{test.partition('[')[0]}: {message}"
        matches = (
            kind for kind, patterns in known.items() if any(fnmatch.fnmatch(line, p) for p in patterns)
        )
        kinds[next(matches, None)].append(f"{test}: {message[:300]}")
    return kinds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--list", action="store_true", help="name the tests of the known differences too")
    parser.add_argument(
        "--glm", action="store_true", help="run those of the Poisson, gamma and Tweedie models"
    )
    options, others = parser.parse_known_args()
    folder, swap = Path(sklearn.linear_model.__file__).parent, Swap()
    files = [str(folder / f"{module.replace('.', '/')}.py") for module in ([GLM] if options.glm else MODULES)]
    quiet = ["-q", "--tb=no", "--no-summary", "-p", "no:cacheprovider", f"--timeout={SECONDS_FOR_A_TEST}"]
    status = pytest.main([*files, "-c", "/dev/null", f"--rootdir={folder}", *quiet, *others], [swap])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        return status
    kinds = sort(swap.failed)
    print(f"scikit-learn {sklearn.__version__}: {swap.passed} passed, {len(swap.failed)} failed")
    for kind, tests in sorted(kinds.items(), key=lambda entry: entry[0] is None):
        print(f"{len(tests):5}  {kind or 'UNEXPLAINED'}")
        if options.list or kind is None:
            print(*(f"         {test}" for test in tests), sep="\n")
    return int(None in kinds)


if __name__ == "__main__":
    sys.exit(main())
