"""One log, written as different people and programs would write it."""

import bz2
import csv
import datetime
import gzip
import io
import itertools
import json
import os

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import coptd_gym as cg

ROLES = {"episode": "Machine", "step": "When", "obs": "State", "action": "Job", "reward": "Profit"}
DAYS = [datetime.datetime(2024, 12, 28, 9, 30) + datetime.timedelta(days) for days in range(6)]
TIMES = [
    lambda step: str(step),
    lambda step: f"week {step + 8}",
    lambda step: f"T{step - 3}",
    lambda step: str(45_000 + step),
    *(
        lambda step, form=form: DAYS[step].strftime(form)
        for form in (
            "%Y-%m-%d",
            "%Y%m%d",
            "%d.%m.%Y",
            "%m/%d/%Y",
            "%d %b %Y %H:%M",
            "%Y-%m-%dT%H:%M:%SZ",
        )
    ),
    lambda step: f"{2024 + (step + 2) // 4}Q{(step + 2) % 4 + 1}",
]
IDS = [
    str,
    "m{}".format,
    lambda n: str(10**17 + n),
    lambda n: str(10**21 + n),
    "2.{}".format,
    "{:05}".format,
]
REMARKS = ["", "ok", "1,5", "7.25", 'a 3" bolt', "two\nlines", "a;b\tc", "NA", "é"]


def machines(count=12):
    rng = np.random.default_rng(1)
    machine, step = np.divmod(np.arange(6 * count), 6)
    return pd.DataFrame(
        {
            "Machine": machine + 1,
            "When": step,
            "State": rng.choice(["new", "usé"], len(step)),
            "Job": rng.choice(["oil", "run"], len(step)),
            "Profit": rng.normal(0, 30, len(step)).round(2),
        }
    )


def episodes(log):
    """The episodes as a sorted list, since their order is of no account."""
    steps = [(each.obs, each.action, round(each.reward, 6), each.terminated) for each in log]
    starts = [*np.flatnonzero(log.first), len(log)]
    return sorted(steps[start:stop] for start, stop in itertools.pairwise(starts))


EXPECTED = episodes(cg.read_log(machines(), **ROLES))


@settings(max_examples=80)
@given(
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    spell_id=st.sampled_from(IDS),
    spell_time=st.sampled_from(TIMES),
    order=st.permutations([*ROLES.values(), "Remark"]),
    remarks=st.lists(st.sampled_from(REMARKS), min_size=1, max_size=4),
    is_reversed=st.booleans(),
)
def test_every_dialect_gives_the_same_log(
    tmp_path_factory,
    separator,
    decimal,
    quoting,
    encoding,
    ending,
    spell_id,
    spell_time,
    order,
    remarks,
    is_reversed,
):
    table = machines()
    table = table.assign(
        Machine=table.Machine.map(spell_id),
        When=table.When.map(spell_time),
        Profit=[f"{each:.2f}".replace(".", decimal) for each in table.Profit],
        Remark=np.resize(remarks, len(table)),
    )
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending)
    writer.writerows([order, *table[order].to_numpy()[:: -1 if is_reversed else 1]])
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    assert episodes(cg.read_log(path, **ROLES)) == EXPECTED


@given(
    spell_id=st.sampled_from([int, str, lambda n: 10**17 + n, lambda n: 10**21 + n]),
    extra=st.sampled_from([None, 1.5, "x", [1], {"a": 1}]),
)
def test_json_lines_with_any_ids_and_unused_fields(tmp_path_factory, spell_id, extra):
    rows = [
        row | {"Machine": spell_id(row["Machine"]), "More": extra if place % 2 else place}
        for place, row in enumerate(machines().to_dict("records"))
    ]
    path = tmp_path_factory.getbasetemp() / "dialect.jsonl"
    path.write_text("\n".join(map(json.dumps, rows)))
    assert episodes(cg.read_log(path, **ROLES)) == EXPECTED


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2)])
def test_compressed_text(tmp_path, suffix, module):
    for name, text in (
        ("csv", machines().to_csv(index=False)),
        ("jsonl", machines().to_json(orient="records", lines=True)),
    ):
        (path := tmp_path / f"log.{name}.{suffix}").write_bytes(module.compress(text.encode()))
        assert episodes(cg.read_log(path, **ROLES)) == EXPECTED


def test_a_folder_of_parquet_parts_and_a_later_sheet(tmp_path):
    frame = pl.DataFrame(machines().to_dict("list"))
    for part in range(3):
        frame[25 * part : 25 * part + 25].write_parquet(tmp_path / f"part-{part}.parquet")
    assert episodes(cg.read_log(tmp_path, **ROLES)) == EXPECTED
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"Read me": ["The data follow."]}).to_excel(book, sheet_name="Notes")
        machines().to_excel(book, sheet_name="Steps", index=False)
    assert episodes(cg.read_log(tmp_path / "log.xlsx", **ROLES)) == EXPECTED


def test_losses_in_brackets_are_negative(tmp_path):
    table = machines()
    table["Profit"] = [f"({-each})" if each < 0 else each for each in table.Profit]
    table.to_csv(tmp_path / "log.csv", index=False)
    assert episodes(cg.read_log(tmp_path / "log.csv", **ROLES)) == EXPECTED


def test_an_open_quote_swallows_no_row(tmp_path):
    header, first, *rows = machines().assign(Remark="ok").to_csv(index=False).splitlines()
    (tmp_path / "log.csv").write_text(
        "\n".join([header, first.replace("ok", '"ok'), *rows]), "utf-8"
    )
    with pytest.raises(ValueError, match="row 2: a quote"):
        cg.read_log(tmp_path / "log.csv", **ROLES)


def test_an_ambiguous_column_names_the_option_that_settles_it(tmp_path):
    path, table = tmp_path / "log.csv", machines()
    table.assign(When=[f"0{step + 1}/0{6 - step}/2025" for step in table.When]).to_csv(
        path, index=False
    )
    with pytest.raises(ValueError, match="date_format"):
        cg.read_log(path, **ROLES)
    assert episodes(cg.read_log(path, **ROLES, date_format="%m/%d/%Y")) == EXPECTED
    table.assign(Profit=np.resize(["1,250", "3,500"], len(table))).to_csv(
        path, index=False, sep="\t"
    )
    with pytest.raises(ValueError, match="decimal"):
        cg.read_log(path, **ROLES)
    assert set(cg.read_log(path, **ROLES, decimal=",").reward) == {1.25, 3.5}


def test_the_header_of_numpy_and_a_soft_link_in_hdf5(tmp_path):
    rows = np.array([[0, 1, 0.5], [1, 0, 2.0]])
    np.savetxt(tmp_path / "log.txt", rows, header="obs action reward")
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file.update(
            {
                "obs": rows[:, 0],
                "action": rows[:, 1],
                "raw/paid": rows[:, 2],
                "reward": h5py.SoftLink("/raw/paid"),
            }
        )
    for name in ("log.txt", "log.h5"):
        assert cg.read_log(tmp_path / name, terminated=True).reward.tolist() == [0.5, 2]


@pytest.mark.skipif(os.name != "posix", reason="It needs file modes and links.")
def test_saving_follows_a_link_and_keeps_the_permissions(tmp_path):
    log, real, link = cg.read_log(machines(), **ROLES), tmp_path / "real.npz", tmp_path / "link.npz"
    log[:6].save(real)
    real.chmod(0o640)
    link.symlink_to(real.name)
    log.save(link)
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o640
    assert len(cg.Transitions.load(real)) == len(log)
