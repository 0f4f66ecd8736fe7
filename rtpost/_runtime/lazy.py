"""Imports that wait until they are used.

SciPy does this itself: after a bare `import scipy`, `scipy.spatial` loads when it is looked up.
`LazyModule` makes any other module behave so. What every solve needs is imported in the usual way,
so that its loading is not timed as part of the solve.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

from rtpost._runtime.startup import load_fenicsx, loading

# The public names in these can be looked up even if FEniCSx is missing or too old.
_MODULES_WITHOUT_FENICSX = ("rtpost._runtime.errors", "rtpost._runtime.version")


class LazyModule:
    """Stands for a module, and imports it when one of its attributes is looked up."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # tools probe for these, and must not cause the import
            raise AttributeError(attribute)
        return getattr(import_module(self._name), attribute)


if TYPE_CHECKING:
    import shapely
else:
    shapely = LazyModule("shapely")


def lazy_names(
    module: str, homes: dict[str, list[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """`__getattr__` and `__dir__` for a `module` whose public names are imported on first use.

    `homes` lists the names under the modules that define them. A name that is listed under `module`
    itself is a submodule.
    """
    home_of = {name: home for home, names in homes.items() for name in names}
    namespace = vars(sys.modules[module])

    def look_up(name: str) -> Any:
        if name not in home_of:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        if home_of[name] not in _MODULES_WITHOUT_FENICSX:
            load_fenicsx()
        with loading():
            if home_of[name] == module:
                return import_module(f"{module}.{name}")
            namespace[name] = getattr(import_module(home_of[name]), name)
        return namespace[name]

    return look_up, lambda: sorted({*namespace, *home_of})
