"""Reading and validating case files, and the messages for bad ones."""

import codecs

import pytest

import slq_fenicsx as slq
from slq_fenicsx.case.building import build_job, case_to_toml, read_case
from support import SMALL_CASE, WORLD, write_case


def read_text_as_case(folder, text=SMALL_CASE, *settings):
    """Write a case file, and read it back with the given `--set` overrides."""
    return read_case(WORLD, write_case(folder, text), settings)


# The same case, as editors save it and as people type it.
VARIANTS = {
    "BOM": codecs.BOM_UTF8 + SMALL_CASE.encode(),
    "UTF-16": SMALL_CASE.encode("utf-16"),
    "UTF-16 without a mark": SMALL_CASE.encode("utf-16-be"),
    "CRLF": SMALL_CASE.replace("\n", "\r\n"),
    "CR": SMALL_CASE.replace("\n", "\r"),
    "legacy comment": f"# Dämpfung, 20 °C\n{SMALL_CASE}".encode("cp1252"),
    "quoted number": SMALL_CASE.replace("0.01", '"1e-2"'),
    "decimal comma": SMALL_CASE.replace("0.01", "0,01"),
    "no leading zero": SMALL_CASE.replace("0.01", ".01  # weight"),
    "fraction": SMALL_CASE.replace("0.01", "1/100"),
    "float steps": SMALL_CASE.replace("steps = 4", "steps = 4.0"),
    "letter case": SMALL_CASE.replace("[time]\nfinal", "[Time]\nFINAL").replace(
        "interval", "Interval"
    ),
    "curly quotes": SMALL_CASE.replace('"interval"', "“interval”"),
    "pasted minus": SMALL_CASE.replace("0.01", "1e−2"),
    "flat probes": SMALL_CASE.replace("[[0.25], [0.6]]", "[0.25, 0.6]\nfields = True"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_gives_the_same_case(tmp_path, variant):
    assert read_text_as_case(tmp_path, VARIANTS[variant]) == read_text_as_case(tmp_path)


def test_the_written_case_reads_back_the_same(tmp_path):
    # A name that would inject a table if it were written without escapes.
    tag = 'a "b"\n[solver]\nmethod = \\'
    settings = ["solver.petsc.pc_type=gamg", f"control.region=['''{tag}''']", "cost.target=−πx"]
    case = read_text_as_case(tmp_path, SMALL_CASE, *settings)
    assert case.solver.petsc == {"pc_type": "gamg"}
    assert case.control.region == [tag]
    assert read_text_as_case(tmp_path, case_to_toml(case)) == case


def test_all_errors_come_together_with_suggestions(tmp_path):
    text = SMALL_CASE.replace("alpha", "alpah").replace("steps = 4", "steps = 4.5\nbeta = 1")
    settings = ["noise.sigma=['x', 'q']", "solver.method=cgg", "x"]
    with pytest.raises(slq.InputError) as caught:
        read_text_as_case(tmp_path, text + "[ouptut]\n", *settings)
    for part in [
        "--set: 'x' must look like",
        "time.steps: must be a whole number",
        "time.beta: is not a known key; did you mean cost.beta?",
        "noise.sigma[1]: cannot use 'q'",
        "cost.alpha: is required",
        "cost.alpah: is not a known key; did you mean alpha?",
        "did you mean cg?",
        "ouptut: is not a known table; did you mean output?",
    ]:
        assert part in str(caught.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SMALL_CASE.replace("[time]", "[time"), "line 5: not valid TOML"),
        (SMALL_CASE.replace("steps = 4", "steps = 4\nSteps = 5"), "time.steps: is given twice"),
        (SMALL_CASE.replace("steps = 4", "steps = 1,000"), "decimals or thousands"),
        (SMALL_CASE.replace("x*t", "x·t").encode("cp1252"), "cost.target: .* UTF-8"),
        (SMALL_CASE + "#" * 2**20, "larger than the limit"),
        ("a = " + "[" * 5000, "nested too deeply"),
        (b"PK\3\4\0\0abcdefgh", "not a text file"),
    ],
    ids=["syntax", "duplicate key", "comma", "encoding", "size", "nesting", "binary"],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(slq.InputError, match=message):
        read_text_as_case(tmp_path, text)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("cost.alpha=0", "cost.alpha: must be greater than 0"),
        ("cost.beta=nan", "cost.beta: must be a finite number"),
        ("time.final=1e-200", "time.final: .* floating point"),
        ("mesh.size=1e-200", "mesh: .* floating point"),
        ("time.steps=true", "time.steps: must be a whole number"),
        ("mesh.cells=[2,3]", "mesh.cells: .* takes one number or 1"),
        ("mesh.cells=100000000000", "mesh.cells.* GB of memory"),
        ("mesh.shape=box;mesh.cells=1e200", "mesh.cells"),
        ("mesh.shape=box;mesh.refine=12", "mesh.refine.* GB of memory"),
        ("mesh.cells=1", "no free unknowns"),
        ("mesh.file=nowhere.msh", "mesh.file: .* no such file"),
        ("noise.gamma=[1,2,3]", "noise.sigma gives 2, noise.gamma gives 3"),
        ("noise.sigma=[]", "noise.sigma"),
        ("noise.sigma=W2", "noise.sigma: .* W2 is not a variable"),
        ("initial.velocity=t", "initial.velocity: .* t is not a variable"),
        ("initial.velocity=1/(1-x)", r"initial.velocity: is infinite at x = \(1, 0, 0\)"),
        ("cost.target=log(0.9-x*t)", "cost.target: is NaN at .* t = 1"),
        ("noise.sigma=x/t", "noise.sigma: is infinite at t = 0"),
        ("medium.speed=0.9-x", "medium.speed: must be positive"),
        ("output.probes=[[0.5],[1.01]]", r"output.probes: the point \[1.01\] is outside"),
        ("output.probes=[[0.5,0.1]]", "output.probes: .* outside"),
        ("control.region=x>2", "control.region: the region is empty"),
        ("cost.region=x+1", "cost.region: must be a condition"),
        ("boundary.fixed=left", "boundary.fixed: the mesh has no tag 'left'"),
        ("boundary.fixed=x>2", "boundary.fixed: selects no boundary facet"),
        ("boundary.fixed=[];solver.projection=ritz", "needs a fixed boundary"),
        ("noise.gamma=1;solver.method=cg", 'use "feedback"'),
        ("noise.gamma=1;solver.method=gradient;solver.iterations=51", "at most 50"),
        ("noise.gamma=1;cost.region=x<0.5;solver.method=gradient", "needs modes that decouple"),
        (
            "medium.damping=-1;cost.energy=-1",
            "(?s)cost.energy: must be 0 or more.*medium.damping: must be 0",
        ),
        ("noise.gamma=1;noise.sigma=W1", "noise.sigma: a random σ"),
        ("control.region=x<0.5;noise.sigma=sin(x+W1);solver.method=feedback", 'use "cg"'),
        ("noise.sigma=W1;output.statistics=true", "output.statistics: .* sampled"),
        ("solver.petsc.pc_type=nonsense", "solver.petsc: .*nonsense"),
        ("solver.petsc.pc_type=python", "load Python code"),
        ("solver.petsc.ksp_view=ascii:notes.txt", "terminal only"),
    ],
)
def test_bad_values_name_key_and_cause(shared_path, settings, message):
    if WORLD.rank == 0:
        write_case(shared_path)
    with pytest.raises(slq.InputError, match=message):
        build_job(WORLD, read_case(WORLD, shared_path / "small.toml", settings.split(";")))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("initial.displacement=x", "reaches 1 on the fixed boundary"),
        ("cost.target=sin(pi*y)", "uses y, which is 0 everywhere"),
        ("solver.kappa=3", "has no effect"),
        ("solver.petsc.ksp_tpye=cg", "did not use the option ksp_tpye"),
    ],
)
def test_doubtful_values_get_a_warning(tmp_path, setting, message):
    with pytest.warns(slq.SlqWarning, match=message):
        build_job(WORLD, read_text_as_case(tmp_path, SMALL_CASE, setting))
