import pytest
from pydantic import BaseModel, Field

from voltvar.errors import InputError
from voltvar.tables.yaml_file import YamlMistakes, load_yaml


class Unit(BaseModel, extra="forbid"):
    id: str
    delay_s: float = Field(ge=0)


class Plant(BaseModel, extra="forbid"):
    units: tuple[Unit, ...] = ()
    spare: Unit | None = None


@pytest.fixture
def load(tmp_path):
    def run(text, check=None):
        (path := tmp_path / "plant.yaml").write_text(text, encoding="utf-8")
        return load_yaml(path, Plant, check=check)

    return run


def test_every_mistake_has_its_line_place_and_cause(load):
    with pytest.raises(YamlMistakes) as caught:
        load(
            "units:\n- id: a\n  dealy_s: 1\n- id: b\n  delay_s: -1\n- id: c\n"
            "spare:\n  id: d\n  id: e\n  delay_s: 1,5\n"
        )
    assert [(m.line, m.place, m.cause) for m in caught.value.mistakes] == [
        (3, "units[0] (a).dealy_s", "unknown key; did you mean delay_s?"),
        (5, "units[1] (b).delay_s", "must be greater than or equal to 0, not -1"),
        (6, "units[2] (c).delay_s", "is missing"),
        (9, "spare.id", "duplicate key: it is already given on line 8"),
        (10, "spare.delay_s", "must be a number, with a decimal point, not '1,5'"),
    ]
    assert "plant.yaml, line 5, units[1] (b).delay_s: must be" in str(caught.value)


def test_a_callers_mistakes_get_lines_too(load):
    with pytest.raises(YamlMistakes, match=r"line 3, units\[0\] \(a\).delay_s: too slow"):
        load("units:\n- id: a\n  delay_s: 9\n", lambda _: [(("units", 0, "delay_s"), "too slow")])


@pytest.mark.parametrize("name", ["007", "1.10", "no", "true", "2026-01-15", "1e3"])
def test_a_name_stays_as_it_was_written(load, name):
    assert load(f"spare: {{id: {name}, delay_s: 1}}").spare.id == name


def test_anchors_and_merges_work(load):
    plant = load("units:\n- &first {id: a, delay_s: 4}\n- <<: *first\n  id: b\nspare: *first\n")
    assert (plant.units[1], plant.spare) == (Unit(id="b", delay_s=4), Unit(id="a", delay_s=4))


def test_pasted_text_works(load):
    assert load("```yaml\nspare:\t\n\xa0\xa0id:\xa0a\n\xa0\xa0delay_s: 1\n```\n").spare.id == "a"


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 12))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        pytest.param(BOMB, "aliases are expanded", id="aliases"),
        pytest.param("units: " + "[" * 200, "levels deep", id="nesting"),
        pytest.param("#" * 1_000_001, "larger than", id="size"),
        ("units: &loop [*loop]", "no finished anchor"),
        ("units: !!python/object:os.system x", "not supported"),
        ("spare:\n\tid: a", "line 2.*a tab"),
        ("units: [\nspare: 1", "not valid YAML"),
        ("units: []\n---\nunits: []", "line 3.*second document"),
        ("# nothing", "empty"),
        ("- 1", "key: value"),
        ("a: \x7f", "not valid YAML"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)
