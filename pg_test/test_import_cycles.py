"""The check of `make lint` that keeps imports pointing one way."""

import pytest

from scripts.import_cycles import SOURCE, faults


def found(root, files):
    for name, text in {"dpu/Cargo.toml": "", **files}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return list(faults(root))


def test_the_project_has_no_circle():
    assert list(faults(SOURCE)) == []


@pytest.mark.parametrize(
    "way_back",
    [
        "use crate::a::A;",
        "use crate::{other, a::{self, A}};",
        "use super::super::a::A;",
        "fn f() { crate::a::f() }",
        "use crate::A;",
    ],
)
def test_a_circle_through_three_folders_is_found(tmp_path, way_back):
    files = {
        "dpu/lib.rs": "pub use a::A;",
        "dpu/a/mod.rs": "use crate::b::B;",
        "dpu/b/mod.rs": "use super::c::C;",
        "dpu/c/mod.rs": "",
        "dpu/c/inner.rs": way_back,
    }
    assert "dpu: a -> b -> c -> a" in found(tmp_path, files)


def test_comments_and_strings_import_nothing(tmp_path):
    files = {
        "dpu/a/mod.rs": "use crate::b::B;",
        "dpu/b/mod.rs": '// See crate::a.\nconst B: &str = "crate::a::A";',
    }
    assert found(tmp_path, files) == []


def test_the_engine_may_not_depend_on_a_simulator(tmp_path):
    files = {
        "dpu/Cargo.toml": "[dev-dependencies]\noffload-rack.workspace = true",
        "extension/Cargo.toml": "[dependencies]\noffload-rack.workspace = true",
        "sim/rack/Cargo.toml": "",
    }
    assert found(tmp_path, files) == ["dpu: the engine depends on the simulator offload-rack"]
