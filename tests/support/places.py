from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
PUBLISHED = SHARED / "published-schemas"
SOURCE_ROOTS = [ROOT / name for name in ("runtime", "extras", "tools", "codegen", "generated")]

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the reference files in ../shared are not here")
