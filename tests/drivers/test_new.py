import re

import fracfem as ff
from fracfem.drivers.main import main


def test_the_starter_runs_and_stays_between_its_steady_states(tmp_path):
    assert main(["new", str(tmp_path / "deep" / "first")]) == 0
    solution = ff.load(tmp_path / "deep" / "first.toml", {"time.tolerance": 1e-2}).solve()
    assert solution.status == "finished"
    assert all(0 < value < 1 for value in solution.summary["probes"]["u"])


def test_its_commented_options_work(tmp_path):
    main(["new", str(path := tmp_path / "p.toml")])
    options = r"scheme|steps|until|two_grid|boundary|\[data|points"
    text = re.sub(rf"(?m)^# (?={options})", "", path.read_text())
    path.write_text(re.sub(r"(?m)^tolerance.*", "", text))
    model = ff.load(path)
    assert model.settings.steps == 100
    assert model.until and model.coarse
    assert "dot(q, n) = -leak(t)*u" in model.explain()


def test_a_file_is_never_overwritten(tmp_path, mpirun):
    (path := tmp_path / "mine.toml").write_text("mine")
    done = mpirun(2, "-m", "fracfem", "new", path)
    assert done.returncode == 2
    assert done.stderr.count("exists") == 1
    assert path.read_text() == "mine"
