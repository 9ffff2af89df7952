import codecs

import numpy as np
import pytest

import slq_fenicsx as slq
from slq_fenicsx.case.building import as_toml, build_job, read_case
from slq_fenicsx.case.increments import read_increments
from support import SMALL_CASE, WORLD, write_case


def read(folder, text=SMALL_CASE, *settings):
    return read_case(WORLD, write_case(folder, text), settings)


SAVED_AS = {
    "BOM": codecs.BOM_UTF8 + SMALL_CASE.encode(),
    "UTF-16": SMALL_CASE.encode("utf-16"),
    "UTF-16 without a mark": SMALL_CASE.encode("utf-16-be"),
    "CRLF": SMALL_CASE.replace("\n", "\r\n"),
    "CR": SMALL_CASE.replace("\n", "\r"),
    "legacy comment": f"# Dämpfung, 20 °C\n{SMALL_CASE}".encode("cp1252"),
    "quoted number": SMALL_CASE.replace("0.01", '"1e-2"'),
    "decimal comma": SMALL_CASE.replace("0.01", "0,01"),
    "no leading zero": SMALL_CASE.replace("0.01", ".01  # price"),
    "fraction": SMALL_CASE.replace("0.01", "1/100"),
    "float steps": SMALL_CASE.replace("steps = 4", "steps = 4.0"),
    "letter case": SMALL_CASE.replace("[time]\nfinal", "[Time]\nFINAL").replace(
        "interval", "Interval"
    ),
    "curly quotes": SMALL_CASE.replace('"interval"', "“interval”"),
    "pasted minus": SMALL_CASE.replace("0.01", "1e−2"),
    "flat probes": SMALL_CASE.replace("[[0.25], [0.6]]", "[0.25, 0.6]\nfields = True"),
}


@pytest.mark.parametrize("variant", SAVED_AS)
def test_case_files_as_people_save_them(tmp_path, variant):
    assert read(tmp_path, SAVED_AS[variant]) == read(tmp_path)


def test_the_written_case_reads_back_the_same(tmp_path):
    tag = 'a "b"\n[solver]\nmethod = \\'
    settings = ["solver.petsc.pc_type=gamg", f"control.region=['''{tag}''']", "cost.target=−πx"]
    case = read(tmp_path, SMALL_CASE, *settings)
    assert (case.solver.petsc, case.control.region) == ({"pc_type": "gamg"}, [tag])
    assert read(tmp_path, as_toml(case)) == case


def test_all_errors_come_together_with_suggestions(tmp_path):
    text = SMALL_CASE.replace("alpha", "alpah").replace("steps = 4", "steps = 4.5\nbeta = 1")
    with pytest.raises(slq.InputError) as caught:
        read(tmp_path, text + "[ouptut]\n", "noise.sigma=['x', 'q']", "solver.method=cgg", "x")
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
    ids=range(7),
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(slq.InputError, match=message):
        read(tmp_path, text)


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
        build_job(WORLD, read(tmp_path, SMALL_CASE, setting))


TABLE = np.array([[0.5, -0.25], [1e-3, 2.0], [-1.5, 0.0]])


@pytest.mark.parametrize(
    "content",
    [
        b"0.5,-0.25\n1e-3,2\n-1.5,0",
        b"\xef\xbb\xbfdW1,dW2\r\n0.5,-0.25\r\n\r\n1e-3,2\r\n,\r\n-1.5,0\r\n",
        "Run 3; März\n\nΔW1;ΔW2\n0,5;−0,25\n0,001;2\n-1,5;0;\n".encode("utf-16"),
        'Größe, 2026\n"0,5","-0,25"\n"1E-3","2"\n"-1,5","0"\n'.encode("cp1252"),
        b"# from NumPy\n 5.0e-01  -2.5e-01\n 1.0D-03   2.0\n-1.5 0\n",
        b"0,5\t-0,25\n0,001\t2\n-1,5\t0\n",
        b"0,5 -0,25\n0,001 2\n-1,5 0\n",
        b"0,5;-0,25\n1.0e-3;2\n-1,5;0\n",
        b"0,1\n0.5,-0.25\n1e-3,2\n-1.5,0",
        b",0,1\n0,0.5,-0.25\n1,1e-3,2\n2,-1.5,0",
        b"step, a, b\n1, 0.5, -0.25\n2, 1e-3, 2\n3, -1.5, 0",
        b"dW2,dW1\n-0.25,0.5\n2,1e-3\n0,-1.5",
        "n;ΔW₂ (m/s);ΔW₁ (m/s)\n1;-0,25;0,5\n2;2;0,001\n3;0;-1,5".encode(),
        b",1,0\n0,-0.25,0.5\n1,2,1e-3\n2,0,-1.5",
        b"the noise: W_1 W_0\n-0.25 0.5\n2 1e-3\n0 -1.5",
    ],
    ids=range(15),
)
def test_increments_as_people_save_them(tmp_path, content):
    (tmp_path / "dw.csv").write_bytes(content)
    assert (read_increments(tmp_path / "dw.csv", 3, 2) == TABLE).all()


@pytest.mark.parametrize(
    "content",
    [
        'dW2,note,dW1\n-0.25,"calm, 1.5 m",0.5\n2,,1e-3\n0,last,-1.5',
        "0.5;-0.25;first\n1e-3;2\n-1.5;0",
    ],
)
def test_a_column_of_remarks_is_skipped_with_a_warning(tmp_path, content):
    (tmp_path / "dw.csv").write_text(content)
    with pytest.warns(slq.SlqWarning, match="remarks in column"):
        assert (read_increments(tmp_path / "dw.csv", 3, 2) == TABLE).all()


def test_one_column_with_decimal_commas(tmp_path):
    (tmp_path / "dw.csv").write_text("dW\n0,5\n-0,25\n1\n")
    assert read_increments(tmp_path / "dw.csv", 3, 1).ravel().tolist() == [0.5, -0.25, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3,x\n5,6", "line 2, column 2: 'x' is not a number"),
        ("1,2\n3\n5,6", "line 2, column 2: a value is missing"),
        ("1,2\n3,nan\n5,6", "line 2"),
        ("1,2\n3,1e999\n5,6", "row 2 holds NaN or infinity"),
        ("1;1,234\n3;4\n5;6", "decimals or thousands"),
        ("1.500;0,2\n3;4\n5;6", "decimals or thousands"),
        ("1,2\n#N/A,4\n5,6", "line 2, column 1"),
        ("n/a,2\n3,4\n5,6", "line 1, column 1"),
        ("dW3,dW1\n1,2\n3,4\n5,6", "line 1: the headings are out of order"),
        ("1,a\n3,b\n5,c", "line 1, column 2"),
        ("1,2,3\n4,5,6", "transposed"),
        ("1,2\n3,4", "needs 3 rows"),
        ("a,b\n", "no rows of numbers"),
    ],
)
def test_bad_increments(tmp_path, content, message):
    (tmp_path / "dw.csv").write_text(content)
    with pytest.raises(slq.InputError, match=f"increments: .*{message}"):
        read_increments(tmp_path / "dw.csv", 3, 2)


def test_npy_increments_are_never_unpickled(tmp_path):
    np.save(tmp_path / "dw.npy", TABLE)
    assert (read_increments(tmp_path / "dw.npy", 3, 2) == TABLE).all()
    np.save(tmp_path / "dw.npy", TABLE.astype(object))
    with pytest.raises(slq.InputError, match="array of numbers"):
        read_increments(tmp_path / "dw.npy", 3, 2)
