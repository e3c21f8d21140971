import sys

from bench.spellings.faults import compare
from bench.spellings.studies import Study

first, count = map(int, [*sys.argv[1:3], *(0, 100)[len(sys.argv[1:3]) :]])
numbers = failures = 0
for seed in range(first, first + count):
    study = Study.drawn(seed, *sys.argv[3:])
    for turn in range(2):
        ways = study.respelling(turn)
        compared, faults = compare(study, ways)
        numbers, failures = numbers + sum(compared.values()), failures + bool(faults)
        print(f"{study}, {sorted(ways)}: {sum(compared.values()):,} numbers", flush=True)
        for fault in faults:
            print("   ", fault, flush=True)
print(f"{2 * count} pairs of spellings, {numbers:,} numbers, {failures} pairs with a fault")
sys.exit(bool(failures))
