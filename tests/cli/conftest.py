import pytest


@pytest.fixture(scope="session")
def lay_out_plugin():
    """Put a plugin in a folder as pip would. `python -m` finds it in the current folder."""

    def lay_out(folder, name, source):
        (folder / f"{name}.py").write_text(source)
        (record := folder / f"{name}-1.dist-info").mkdir()
        (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
        (record / "entry_points.txt").write_text(f"[qframe]\nmain = {name}\n")

    return lay_out
