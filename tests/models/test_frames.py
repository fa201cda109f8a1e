import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mixbayes as mb
from mixbayes.models.model import unwrap

LEVELS = ["low", "mid", "high"]


def as_enum(z):
    return pl.Series("z", list(z), pl.Enum(LEVELS))


@pytest.mark.parametrize(
    "wrap",
    [
        pd.Series.to_frame,
        pd.CategoricalIndex,
        as_enum,
        lambda z: as_enum(z).to_frame(),
        lambda z: as_enum(z).to_frame().lazy(),
        pa.array,
        lambda z: pa.chunked_array([pa.array(z)]),
        lambda z: pa.table({"z": z}),
        lambda z: pd.arrays.ArrowExtensionArray(pa.array(z)),
    ],
)
def test_levels_keep_their_order_in_any_container(data, wrap):
    z, X = pd.qcut(data.y, 3, labels=LEVELS), np.column_stack([np.ones(len(data)), data.x1])
    for model in (
        mb.Model.from_arrays(wrap(z), X, X[:, :1], data.g, family="ordinal"),
        mb.Model("z ~ x1 + (1 | g)", {"z": wrap(z), "x1": data.x1, "g": data.g}, "ordinal"),
    ):
        assert list(unwrap(model).family.levels) == LEVELS
        np.testing.assert_array_equal(unwrap(model).design.y, z.cat.codes)


def test_an_enum_compares_in_its_order(data):
    z = pd.qcut(data.x1, 3, labels=LEVELS)
    table = pl.from_pandas(data[["y", "g"]]).with_columns(as_enum(z))
    design = unwrap(mb.Model("y ~ I(z > 'low') + (1 | g)", table)).design
    np.testing.assert_array_equal(design.fixed.matrix[:, 1], z != "low")


@pytest.mark.parametrize("dtype", [pl.Int128, pl.UInt128])
def test_integers_of_128_bits(data, dtype):
    t, g = np.arange(len(data)) % 7, pd.factorize(data.g)[0]
    expected = mb.fit(mb.Model("y ~ t + (1 | g)", {"y": data.y, "t": t, "g": g})).fixed
    table = pl.DataFrame({"one": 1 + 0 * t, "t": t}).cast(dtype)
    table = table.with_columns(
        g=pl.Series([2**100 + int(k) for k in g], dtype=dtype), y=data.y.to_numpy()
    )
    for model in (
        mb.Model("y ~ t + (1 | g)", table),
        mb.Model.from_arrays(table["y"], table["one", "t"], table["one"], table["g"]),
    ):
        np.testing.assert_allclose(mb.fit(model).fixed, expected, rtol=1e-6)
