import subprocess
import sys
import zipfile

from support.needs import REPOSITORY


def test_the_wheel_holds_every_source_file_and_the_demo(tmp_path):
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, REPOSITORY]
    subprocess.run(command, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        packed = set(archive.namelist())

    for folder, prefix in (("service", ""), ("simulators", ""), ("config/demo", "voltvar_sim/demo_files/")):
        root = REPOSITORY / folder
        files = [path.relative_to(root) for path in root.rglob("*") if path.is_file()]
        wanted = {
            prefix + path.as_posix() for path in files if not {"__pycache__", "state"} & set(path.parts)
        }
        assert wanted and wanted <= packed
