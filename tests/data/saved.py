"""One recording, saved as each program saves it. A writer returns the file, and the choices that reading it needs."""

import json
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import savemat

from tests.data.files import write

START = datetime(2025, 3, 14, 23, 57)
WRITERS = {}


@dataclass
class Run:
    folder: Path
    u: np.ndarray
    y: np.ndarray
    step: float = 1.0

    @property
    def t(self):
        return np.round(np.arange(len(self.u)) * self.step, 6)

    @property
    def frame(self):
        return pd.DataFrame({"time": self.t, "pump": self.u, "level": self.y})

    @property
    def matrix(self):
        return np.column_stack([self.t, self.u, self.y])

    @property
    def changes(self):
        return np.diff(self.u, prepend=np.nan) != 0

    def stamps(self, form="%Y-%m-%d %H:%M:%S.%f", late=0.0):
        return [(START + timedelta(seconds=t + late)).strftime(form) for t in self.t]

    def lines(self, *parts, separator=","):
        """Each part is a line, or a list of rows."""
        rows = [row for part in parts for row in ([[part]] if isinstance(part, str) else part)]
        return write(self.folder, "".join(separator.join(map(str, row)) + "\n" for row in rows))

    def mat(self, **variables):
        savemat(self.folder / "data.mat", variables, oned_as="column")
        return self.folder / "data.mat"


def writer(function):
    WRITERS[function.__name__] = function
    return function


def rows(*columns):
    longest = max(map(len, columns))
    return [[column[i] if i < len(column) else "" for column in columns] for i in range(longest)]


def records(*each):
    return np.array([tuple(one.values()) for one in each], [(name, object) for name in each[0]])


def commas(values):
    return [f"{value:.4f}".replace(".", ",") for value in values]


BY_NUMBER = {"pump": 2, "level": 3}


@writer
def twincat(run):
    keys = {"Name": ("pump", "level"), "SymbolComment": ("", ""), "Data-Type": ("REAL32", "REAL64")}
    keys |= {"SampleTime[ms]": (f"{run.step * 1000:g}",) * 2, "IndexGroup": (16448, 16448)}
    keys |= {"NetID": ("10.0.0.2.1.1",) * 2, "Unit": ("V (Voltage)", "(None)"), "Unit Offset": (0, 0)}
    title = "Name\tYT\nFile\tC:\\run.csv\nStarttime of export\t133864704000000000\t14. März 2025\t10:00\n\n"
    ms = (run.t * 1000).round().astype(int)
    head = [[key, a, key, b] for key, (a, b) in keys.items()]
    return run.lines(title, head, "", rows(ms, commas(run.u), ms, commas(run.y)), "", "EOF", separator="\t"), {}


@writer
def twincat_with_one_full_time(run):
    ticks = [133864704000000000 + round(t * 1e7) for t in run.t]
    head = f"Name;run\n\nName;pump;level\nSampleTime[ms];{run.step * 1000:g};{run.step * 1000:g}\n"
    return run.lines(head, rows(ticks, run.u, run.y), separator=";"), {}


@writer
def wincc_archive(run):
    days = [(START - datetime(1899, 12, 30)) / timedelta(days=1) + t / 86400 for t in run.t]
    stamps, ticks = run.stamps('"%d.%m.%Y %H:%M:%S"'), [f"{day * 1e6:.4f}".replace(".", ",") for day in days]
    logged = [
        [f'"Tank_DB.{tag}"', stamps[i], commas([values[i]])[0], 1, ticks[i]]
        for i in range(len(days))
        for tag, values in (("pump", run.u), ("level", run.y), ("flow", run.t))
    ]
    tail = f'"$RT_OFF$";{stamps[-1]};0;2;{ticks[-1]}\n"$RT_COUNT$";{len(logged)};;;'
    return run.lines('"VarName";"TimeString";"VarValue";"Validity";"Time_ms"', logged, tail, separator=";"), {}


@writer
def wincc_trend(run):
    head = '"pump Time";"pump ValueY";"level Time";"level ValueY"'
    stamps = run.stamps("%d.%m.%Y %H:%M:%S.%f")
    return run.lines(head, rows(stamps, commas(run.u), stamps, commas(run.y)), separator=";"), {}


@writer
def historian_by_tag_on_change(run):
    early, late = run.stamps(late=0.01 * run.step), run.stamps(late=0.03 * run.step)
    level = [[stamp, "level", y, "cm", "Good"] for stamp, y in zip(early, run.y, strict=True)]
    pump = [[late[i], "pump", run.u[i], "V", "Good"] for i in np.flatnonzero(run.changes)]
    return run.lines("DateTime,TagName,Value,Unit,Quality", level, pump), {}


@writer
def historian_newest_first_with_no_header(run):
    pairs = [[[t, "pump", u], [t, "level", y]] for t, u, y in rows(run.stamps(), run.u, run.y)]
    return run.lines(*reversed(pairs)), {}


@writer
def empty_until_it_changes(run):
    return run.lines("time (s),pump,level", rows(run.t, np.where(run.changes, run.u.astype(str), ""), run.y)), {}


@writer
def own_times_on_change(run):
    return run.lines("t_level,level,t_pump,pump", rows(run.t, run.y, run.t[run.changes], run.u[run.changes])), {}


@writer
def times_after_values(run):
    return run.lines("pump,Zeit [s],level,Zeit [s]", rows(run.u[run.changes], run.t[run.changes], run.y, run.t)), {}


@writer
def date_and_time_for_each(run):
    on_change = np.array(run.stamps("%d/%m/%Y,%H:%M:%S.%f"))
    pump = [f"{stamp},{u}" for stamp, u in zip(on_change[run.changes], run.u[run.changes], strict=True)]
    return run.lines("Date,Time,level,Date,Time,pump", rows(on_change, run.y, pump)), {}


@writer
def runs_side_by_side(run):
    head = "time,pump,level,,time,pump,level"
    return run.lines(head, rows(run.t / 10, run.u[::-1], run.y[::-1], [], run.t, run.u, run.y)), {"pump": 6, "level": 7}


@writer
def named_rows(run):
    return run.lines("Tank test", [["time", "ms", *run.t * 1000], ["pump", "V", *run.u], ["level", "cm", *run.y]]), {}


@writer
def numpy_rows(run):
    np.savetxt(run.folder / "data.txt", run.matrix.T)
    return run.folder / "data.txt", BY_NUMBER


@writer
def pandas_transposed(run):
    return write(run.folder, run.frame.T.to_csv()), {}


@writer
def pandas_numbered(run):
    return write(run.folder, pd.DataFrame(run.matrix).to_csv(index=False)), BY_NUMBER | {"given": run.step}


@writer
def pandas_timedeltas(run):
    return write(run.folder, run.frame.assign(time=pd.to_timedelta(run.t, "s")).to_csv()), {}


@writer
def units_in_cells(run):
    cells = [[f"{t / 60:.7f} min", f"{u}V", f"{y} cm"] for t, u, y in run.matrix]
    return run.lines("Time;pump;level", cells, separator=";"), {}


@writer
def plotter(run):
    return run.lines("vel:0.5\nReady", [[f"pump:{u}", f"level:{y}"] for _, u, y in run.matrix], separator="\t"), {
        "given": run.step
    }


@writer
def monitor_with_labels(run):
    stamps = [stamp[:-3] for stamp in run.stamps("%H:%M:%S.%f")]
    return run.lines([[f"{t} -> Pump = {u} V", f" Level = {y} cm"] for t, u, y in rows(stamps, run.u, run.y)]), {}


@writer
def monitor_with_millis(run):
    stamps = [stamp[:-3] for stamp in run.stamps("%H:%M:%S.%f")]
    printed = [[f"{stamp} -> {t * 1000 + 1503:.0f}", u, y] for stamp, t, u, y in rows(stamps, run.t, run.u, run.y)]
    return run.lines("23:56:58.120 -> Starting...\n23:56:58.120 -> time,pump,level", printed), {}


@writer
def monitor_with_a_line_for_each(run):
    return run.lines(*(f"millis: {t * 1000:.0f}\npump: {u}\nlevel: {y}\n---" for t, u, y in run.matrix)), {}


@writer
def monitor_with_words(run):
    return run.lines([[f"pump {u} level {y}"] for _, u, y in run.matrix]), {"pump": 2, "level": 4, "given": run.step}


@writer
def a_header_on_each_page(run):
    return run.lines(*(part for page in np.array_split(run.matrix, 4) for part in ("time,pump,level", page))), {}


@writer
def a_header_in_the_second_run_only(run):
    return run.lines(run.matrix[:100], "time,pump,level", run.matrix[100:]), BY_NUMBER


@writer
def labview_with_two_rates(run):
    head = "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\t\nChannels\t2\t"
    head += f"\nX0\t0\t0\nDelta_X\t{run.step / 2}\t{run.step}\n***End_of_Header***\nX_Value\tpump\tlevel\tComment"
    return run.lines(head, rows([], np.repeat(run.u, 2), run.y), separator="\t"), {"expected": run.step}


@writer
def controldesk(run):
    fast = np.arange(3 * len(run.t)) / 1000
    x = records(
        *({"Name": "", "Data": t, "Unit": "s", "Raster": raster} for t, raster in ((fast, "1ms"), (run.t, "slow")))
    )
    y = records(
        {"Name": "Out1", "Data": fast, "Unit": "", "Path": "Model Root/current", "XIndex": 1},
        {"Name": "In1", "Data": run.u, "Unit": "V", "Path": "Model Root/pump", "XIndex": 2},
        {"Name": "Out1", "Data": run.y, "Unit": "cm", "Path": "Model Root/level", "XIndex": 2},
    )
    return run.mat(rec1_001={"X": x, "Y": y, "Capture": {"SamplingPeriod": 0.001}}), {}


@writer
def controldesk_csv(run):
    head = "trace_size,600\npath,,Model Root,Model Root\nname,,pump,level\ntype,4,4,4\nunit,s,V,cm"
    return run.lines(head, rows(["trace_values"], run.t, run.u, run.y)), {"time_column": 2}


@writer
def simulink_to_workspace(run):
    def saved(time, values, block):
        return {"time": time, "signals": {"values": values, "dimensions": 1, "label": ""}, "blockName": block}

    pump = saved(run.t[run.changes], run.u[run.changes], "rig/To Workspace")
    return run.mat(Ts=0.001, level=saved(run.t, run.y, "rig/To Workspace1"), pump=pump, tout=np.arange(5000.0)), {}


@writer
def simulink_muxed_scope(run):
    signals = {"values": run.matrix[:, 1:], "dimensions": 2, "label": "pump, level", "title": ""}
    return run.mat(out={"tout": run.t / 100, "Scope": {"time": run.t, "signals": signals}}), {}


@writer
def simulink_arrays(run):
    return run.mat(pump=run.matrix[:, :2], level=run.matrix[:, ::2]), {}


@writer
def runs_in_one_workspace(run):
    other = {"t1": run.t / 10, "u1": run.u[::-1], "y1": run.y[::-1]}
    return run.mat(**other, t2=run.t, u2=run.u, y2=run.y), {"pump": "u2", "level": "y2"}


@writer
def runs_in_a_struct_array(run):
    runs = records(
        {"t": run.t / 10, "pump": run.u[::-1], "level": run.y[::-1]}, {"t": run.t, "pump": run.u, "level": run.y}
    )
    return run.mat(runs=runs), {"sheet": "runs(2)"}


@writer
def runs_with_a_step_each(run):
    slow, fast = ({"Ts": step, "pump": run.u, "level": run.y} for step in (run.step, run.step / 10))
    return run.mat(Ts=0.001, slow=slow, fast=fast), {"pump": "slow.pump", "level": "slow.level"}


@writer
def matrices_with_a_time_each(run):
    return run.mat(a=run.matrix / 10, b=run.matrix), {"pump": "b(:,2)", "level": "b(:,3)"}


def matlab_objects(run, version, **variables):
    from matio import save_to_mat

    save_to_mat(run.folder / "data.mat", variables, version=version)
    return run.folder / "data.mat", {}


@writer
def matlab_73(run):
    log = np.empty((1, 1), [(name, object) for name in run.frame])
    log[0, 0] = tuple(column[:, None] for column in run.matrix.T)
    return matlab_objects(run, "v7.3", log=log)


@writer
def matlab_table(run):
    return matlab_objects(run, "v7.3", T=run.frame)


@writer
def matlab_timetable(run):
    index = pd.to_timedelta((run.t * 1000).round().astype(int), "ms").rename("Time")
    return matlab_objects(run, "v7", TT=run.frame[["pump", "level"]].set_index(index), Ts=np.array([[0.01]]))


@writer
def tdms_waveforms(run):
    from nptdms import ChannelObject, TdmsWriter

    def waveform(name, values, step, early):
        timing = {"wf_increment": step, "wf_start_offset": 0.0, "wf_start_time": START - timedelta(seconds=early)}
        return ChannelObject("Run 2", name, values, timing)

    with TdmsWriter(run.folder / "data.tdms") as file:
        file.write_segment([waveform("pump", np.append([1.0, 2.0], run.u), run.step, 2 * run.step)])
        file.write_segment([waveform("level", run.y, run.step, 0), ChannelObject("Run 1", "level", run.y[:50])])
    return run.folder / "data.tdms", {"sheet": "Run 2"}


@writer
def tdms_with_a_time_channel(run):
    from nptdms import ChannelObject, TdmsWriter

    columns = {"Time": np.array(run.stamps(), "datetime64[us]"), "pump": run.u, "level": run.y}
    with TdmsWriter(run.folder / "data.tdms") as file:
        file.write_segment([ChannelObject("Untitled", name, values) for name, values in columns.items()])
    return run.folder / "data.tdms", {}


@writer
def tdms_of_plain_arrays(run):
    from nptdms import ChannelObject, TdmsWriter

    with TdmsWriter(run.folder / "data.tdms") as file:
        file.write_segment([ChannelObject("G", n, np.array(c), {"wf_increment": 1.0}) for n, c in run.frame.items()])
    return run.folder / "data.tdms", {}


@writer
def xls(run):
    import xlwt

    book = xlwt.Workbook()
    for title, table in (("calibration", [["pump", "level"], *run.matrix[:30, 1:]]), ("run", [run.frame, *run.matrix])):
        sheet = book.add_sheet(title)
        for i, row in enumerate(table):
            for j, cell in enumerate(row):
                sheet.write(i + 2, j + 1, cell)
    book.save(run.folder / "data.xls")
    return run.folder / "data.xls", {}


@writer
def ods(run):
    run.frame.assign(time=pd.to_datetime(run.stamps())).to_excel(run.folder / "data.ods", engine="odf", index=False)
    return run.folder / "data.ods", {}


@writer
def a_sheet_for_each_channel(run):
    with pd.ExcelWriter(run.folder / "data.xlsx") as book:
        run.frame[run.changes][["time", "pump"]].to_excel(book, sheet_name="Inputs", index=False)
        run.frame[["time", "level"]].to_excel(book, sheet_name="Outputs", index=False)
    return run.folder / "data.xlsx", {}


@writer
def a_sheet_for_each_tag(run):
    with pd.ExcelWriter(run.folder / "data.xlsx") as book:
        for tag, values in (("pump", run.u), ("level", run.y)):
            pd.DataFrame({"time": run.t, "value": values}).to_excel(book, sheet_name=tag, index=False)
    return run.folder / "data.xlsx", {}


@writer
def a_sheet_for_each_run(run):
    with pd.ExcelWriter(run.folder / "data.xlsx") as book:
        (run.frame / 10).to_excel(book, sheet_name="Monday", index=False)
        run.frame.to_excel(book, sheet_name="Friday", index=False)
    return run.folder / "data.xlsx", {"sheet": "friday"}


@writer
def npy(run):
    np.save(run.folder / "data.npy", run.matrix)
    return run.folder / "data.npy", BY_NUMBER


@writer
def npy_records(run):
    np.save(run.folder / "data.npy", run.frame.to_records(index=False))
    return run.folder / "data.npy", {}


@writer
def npz(run):
    np.savez_compressed(run.folder / "data.npz", pump=run.u, level=run.y, dt=run.step, settings={"gain": 2})
    return run.folder / "data.npz", {}


@writer
def npz_with_column_names(run):
    np.savez(run.folder / "data.npz", data=run.matrix, columns=np.array([*run.frame]))
    return run.folder / "data.npz", {}


@writer
def parquet(run):
    run.frame[["pump", "level"]].set_index(pd.to_datetime(run.stamps(), utc=True)).to_parquet(
        run.folder / "data.parquet"
    )
    return run.folder / "data.parquet", {}


@writer
def parquet_by_tag(run):
    run.frame.melt("time").astype({"variable": "category"}).to_parquet(run.folder / "data.parquet")
    return run.folder / "data.parquet", {}


def pandas_json(orient, **options):
    def save(run):
        return write(run.folder, run.frame.to_json(orient=orient, **options), "data.json"), {}

    return save


WRITERS |= {f"json_{orient}": pandas_json(orient) for orient in ("columns", "records", "split", "table")}
WRITERS["json_lines"] = pandas_json("records", lines=True)


@writer
def json_columns_beside_settings(run):
    document = {"rig": "tank", "gains": {"kp": 2}, "notes": [], "dt": run.step, "pump": [*run.u], "level": [*run.y]}
    return write(run.folder, json.dumps(document, indent=2).encode("utf-16"), "data.json"), {}


@writer
def json_nested_records(run):
    samples = [{"at": t, "values": {"pump": u, "level": y}} for t, u, y in rows(run.stamps(), run.u, run.y)]
    return write(run.folder, json.dumps({"operator": None, "samples": samples}), "data.json"), {}


@writer
def json_rows(run):
    return write(run.folder, json.dumps(run.matrix.tolist()), "data.json"), BY_NUMBER


@writer
def json_by_tag(run):
    return write(run.folder, run.frame.melt("time").to_json(orient="records", lines=True), "data.jsonl"), {}


@writer
def json_runs(run):
    runs = [frame.to_dict("list") for frame in (run.frame / 10, run.frame)]
    return write(run.folder, json.dumps(runs), "data.json"), {"sheet": "2"}
