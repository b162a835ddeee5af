import subprocess
import sys
import zipfile

from support.needs import REPOSITORY


def test_the_wheel_holds_every_source_file_the_demo_and_the_examples(tmp_path):
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, REPOSITORY]
    subprocess.run(command, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        packed = set(archive.namelist())

    shipped = [(f"config/{name}", f"voltvar_sim/{name}_files/") for name in ("cases", "demo", "examples")]
    assert "voltvar_sim/sites_files/north.yaml" in packed
    for folder, prefix in (("service", ""), ("simulators", ""), *shipped):
        root = REPOSITORY / folder
        files = [path.relative_to(root) for path in root.rglob("*") if path.is_file()]
        wanted = {
            prefix + path.as_posix() for path in files if not {"__pycache__", "state"} & set(path.parts)
        }
        assert wanted and wanted <= packed
