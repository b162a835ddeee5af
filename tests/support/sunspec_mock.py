"""SunSpec inverters for the Modbus mock, with offsets and reversion as the models' tables give them."""

from support.modbus_mock import Unit

BASE = 40000

# Each model's length, and its points: offset from the model's id, registers, and first value.
MODELS = {
    1: (66, {}),
    103: (50, {
        "A": (2, 1, 600), "A_SF": (6, 1, -1), "PPVphAB": (7, 1, 13800), "V_SF": (13, 1, 0),
        "W": (14, 1, 5000), "W_SF": (15, 1, 2), "VAr": (20, 1, -300), "VAr_SF": (21, 1, 2),
        "St": (38, 1, 4),
    }),
    120: (26, {
        "WRtg": (3, 1, 10000), "WRtg_SF": (4, 1, 2), "VArRtgQ1": (7, 1, 5000), "VArRtg_SF": (11, 1, 2),
    }),
    121: (30, {
        "WMax": (2, 1, 10000), "VArMaxQ1": (8, 1, 4000), "VArMaxQ4": (11, 1, -2000), "WMax_SF": (22, 1, 2),
        "VArMax_SF": (27, 1, 2),
    }),
    122: (44, {"ECPConn": (4, 1, 1)}),
    123: (24, {
        "WMaxLimPct": (5, 1, 1000), "WMaxLimPct_RvrtTms": (7, 1, 0), "WMaxLim_Ena": (9, 1, 0),
        "VArWMaxPct": (15, 1, 0), "VArMaxPct": (16, 1, 0), "VArPct_RvrtTms": (19, 1, 0),
        "VArPct_Mod": (21, 1, 0), "VArPct_Ena": (22, 1, 0), "WMaxLimPct_SF": (23, 1, -1),
        "VArPct_SF": (25, 1, -1),
    }),
    701: (153, {
        "St": (3, 1, 1), "InvSt": (4, 1, 3), "ConnSt": (5, 1, 1), "W": (10, 1, 5000), "Var": (12, 1, -300),
        "A": (14, 1, 600), "LLV": (15, 1, 13800), "A_SF": (113, 1, -1), "V_SF": (114, 1, 0),
        "W_SF": (116, 1, 2), "Var_SF": (119, 1, 2),
    }),
    704: (65, {
        "WMaxLimPctEna": (14, 1, 0), "WMaxLimPct": (15, 1, 1000), "WMaxLimPctRvrt": (16, 1, 1000),
        "WMaxLimPctEnaRvrt": (17, 1, 0), "WMaxLimPctRvrtTms": (18, 2, 0), "VarSetEna": (35, 1, 0),
        "VarSetMod": (36, 1, 0), "VarSetPri": (37, 1, 1), "VarSet": (38, 2, 0), "VarSetEnaRvrt": (44, 1, 0),
        "VarSetRvrtTms": (45, 2, 0), "WMaxLimPct_SF": (54, 1, -1), "VarSet_SF": (57, 1, 0),
    }),
}  # fmt: skip
MODERN, LEGACY = (1, 701, 704), (1, 103, 120, 121, 122, 123)


class Inverter(Unit):
    """Its points are read and set by name, unscaled."""

    def __init__(self, models=MODERN, **values):
        super().__init__(holding={BASE: 0x5375, BASE + 1: 0x6E53})
        self._points, start = {}, BASE + 2
        self.modern = 704 in models
        for model in models:
            length, points = MODELS[model]
            self.tables["holding"].update(enumerate([model, length, *[0x8000] * length], start))
            for name, (offset, size, value) in points.items():
                self._points[name] = (start + offset, size)
                self[name] = values.get(name, value)
            start += 2 + length
        self.tables["holding"].update({start: 0xFFFF, start + 1: 0})

    def __getitem__(self, name):
        address, size = self._points[name]
        words = [self.tables["holding"][address + n] for n in range(size)]
        return int.from_bytes(b"".join(word.to_bytes(2) for word in words), signed=True)

    def __setitem__(self, name, value):
        address, size = self._points[name]
        for n in range(size):
            self.tables["holding"][address + n] = value >> 16 * (size - 1 - n) & 0xFFFF

    @property
    def limit_pct(self):
        return self["WMaxLimPct"] / 10 if self["WMaxLimPctEna" if self.modern else "WMaxLim_Ena"] else None

    def settings(self):
        return {name: self[name] for name in self._points}

    def written(self):
        """The points that were written since this was last asked."""
        names = {address: name for name, (address, _) in self._points.items()}
        found = [names[address] for _, address, _ in self.writes]
        self.writes.clear()
        return found

    def time_out(self):
        """Every reversion timer that is set runs out."""
        if not self.modern:
            for timer, enable in (("WMaxLimPct_RvrtTms", "WMaxLim_Ena"), ("VArPct_RvrtTms", "VArPct_Ena")):
                self[enable] = 0 if self[timer] else self[enable]
            return
        if self["WMaxLimPctRvrtTms"] and self["WMaxLimPctEna"]:
            self["WMaxLimPct"], self["WMaxLimPctEna"] = self["WMaxLimPctRvrt"], self["WMaxLimPctEnaRvrt"]
        if self["VarSetRvrtTms"]:
            self["VarSetEna"] = self["VarSetEnaRvrt"]
