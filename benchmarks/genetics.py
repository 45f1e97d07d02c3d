"""Genetics beside GEMMA, on its example data, and a large simulated .bed file."""

import argparse
import gzip
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import marginalstan as ms
from benchmarks.measure import check, median_seconds, show, verdict
from benchmarks.scale import watched
from marginalstan.genetics import kinship, read_plink, scan
from marginalstan.genetics.plink import MAGIC

DEBIAN = Path("/usr/share/doc/gemma/example")


def unpacked(source, name, scratch):
    for file in (f"{name}.{ending}" for ending in ("bed", "bim", "fam")):
        with (source / file).open("rb") if (source / file).exists() else gzip.open(source / f"{file}.gz") as given:
            (scratch / file).write_bytes(given.read())
    return scratch / name


def mice(source, scratch):
    prefix = unpacked(source, "mouse_hs1940", scratch)

    def ours(seed):
        genotypes = read_plink(prefix)
        data, K = genotypes.samples.dropna(subset="phenotype"), kinship(genotypes, standardize=False)
        fit = ms.Model.from_formula("phenotype ~ (1 | iid)", data, covariances={"iid": K}).fit(seed=seed)
        return fit, scan(fit, genotypes)

    def gemma(_):
        for options in (["-gk", "1"], ["-k", "output/result.cXX.txt", "-lmm", "1"]):
            subprocess.run(["gemma", "-bfile", prefix.name, *options], cwd=scratch, check=True, capture_output=True)

    seconds, [(fit, table)] = median_seconds(ours, 1, warm=False)
    theirs, log = median_seconds(gemma, 1, warm=False)[0], (scratch / "output/result.log.txt").read_text()
    pve, se = (
        float(re.search(rf"{name} in the null model = (\S+)", log)[1]) for name in ("pve estimate", r"se\(pve\)")
    )
    both = pd.read_csv(scratch / "output/result.assoc.txt", sep="\t").merge(table, left_on="rs", right_on="id")
    wald, share = both["beta"] / both["se"], fit.variance_shares().loc["iid"]
    r, agrees = wald.corr(both["z"]), abs(share["mean"] - pve) < se / 2
    rows = [
        (
            "seconds: kinship, fit and scan",
            f"{seconds:.1f}",
            f"{theirs:.1f}",
            f"no slower, {check('mice: time', seconds <= theirs)}",
        ),
        (
            "heritability",
            f"{share['mean']:.3f} ± {share['sd']:.3f}",
            f"{pve:.3f} ± {se:.3f}",
            f"within half an sd, {check('mice: heritability', agrees)}",
        ),
        ("largest absolute z", f"{both['z'].abs().max():.2f}", f"{wald.abs().max():.2f}", ""),
        (f"correlation of z over {len(both):,} variants", f"{r:.5f}", "", f"> 0.999, {check('mice: z', r > 0.999)}"),
    ]
    show("mouse_hs1940", ["", "marginalstan", "GEMMA", "target"], rows)


def pooled(y, X):
    return ms.Model(y, [ms.Fixed("b", np.ones(len(y))), ms.Pooled("markers", X)]).fit(omit="markers", seed=1)


def liver(source, scratch):
    prefix = unpacked(source, "HLC", scratch)
    y, X = (genotypes := read_plink(prefix)).samples["phenotype"].to_numpy(), np.asarray(genotypes)

    def product_from_files(_):
        opened = read_plink(prefix)
        return sum((W := np.asarray(opened[:, j : j + 8192])) @ W.T for j in range(0, opened.shape[1], 8192))

    def row(name, fit, product):
        seconds, gram = (median_seconds(work, 3, warm=False)[0] for work in (fit, product))
        return name, f"{seconds:.1f}", f"{gram:.1f}", f"≤ 2 times, {check(f'HLC {name}', seconds <= 2 * gram)}"

    rows = [
        row("from an array of doubles", lambda _: pooled(y, X), lambda _: X @ X.T),
        row("from its files", lambda _: pooled(y, read_plink(prefix)), product_from_files),
    ]
    show("HLC, 427 × 358,499, with its effects omitted", ["", "seconds", "XXᵀ", "target"], rows)


def write_plink(prefix, n, k):
    """Unrelated individuals, with 1% of calls missing."""
    rng = np.random.default_rng(0)
    cells = rng.choice(np.arange(4, dtype=np.uint8), (2**16, 4), p=[0.09, 0.01, 0.42, 0.48])
    octets = (cells << np.arange(0, 8, 2, dtype=np.uint8)).sum(axis=1, dtype=np.uint8)
    with prefix.with_suffix(".bed").open("wb") as file:
        file.write(MAGIC)
        for _ in range(k // 1000):
            file.write(octets[rng.integers(2**16, size=1000 * n // 4, dtype=np.uint16)].tobytes())
    prefix.with_suffix(".fam").write_text("".join(f"0 i{i} 0 0 0 -9\n" for i in range(n)))
    prefix.with_suffix(".bim").write_text("".join(f"1 v{j} 0 {j + 1} A G\n" for j in range(k)))


def from_bed(prefix):
    genotypes, rng = read_plink(prefix), np.random.default_rng(1)
    genetic = np.asarray(genotypes[:, ::1000]) @ rng.normal(size=genotypes.shape[1] // 1000)
    y = genetic / genetic.std() + rng.normal(size=len(genetic))
    return median_seconds(lambda _: pooled(y, genotypes).variance_shares(), 1, warm=False)[0]


def large(_, scratch):
    write_plink(scratch / "large", 5000, 500_000)
    seconds, peak = watched(from_bed, scratch / "large")
    row = f"{seconds:.0f}", f"{peak:.2f}", f"< 3, {check('5,000 × 500,000 within 3 GB', peak < 3)}"
    show("5,000 × 500,000 from a .bed file, with its effects omitted", ["seconds", "peak GB", "target"], [row])


PARTS = {"mice": mice, "liver": liver, "large": large}


def main(source=DEBIAN, parts=tuple(PARTS)):
    for name in parts:
        if name != "large" and not any(source.glob("HLC.bed*")):
            print(f"{source} lacks GEMMA's example data (Debian's gemma-doc), so the part {name!r} is left out.")
        elif name == "mice" and not shutil.which("gemma"):
            print("GEMMA was not found, so the part 'mice' is left out.")
        else:
            with tempfile.TemporaryDirectory() as scratch:
                PARTS[name](source, Path(scratch))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.genetics", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=DEBIAN, help="of mouse_hs1940 and HLC, gzipped or not")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    main(arguments.folder, arguments.parts)
    sys.exit(verdict())
