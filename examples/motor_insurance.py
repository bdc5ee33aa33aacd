"""Pricing motor insurance: how often a policy claims, times what a claim costs.

    python examples/motor_insurance.py                # on a generated portfolio
    python examples/motor_insurance.py motor.parquet  # on a Parquet or CSV table with the same columns

The columns are those of the Belgian portfolio beMTPL97: `expo` is the share of a year that a policy ran,
`nclaims` and `amount` are its claims and their total cost, and all but `id` describe the driver and the car.
"""

import sys
import tempfile

import numpy as np

import hydra_torch as ht


def write_portfolio(file, count=20_000):
    """Young drivers, diesel and a bad record (`bm`) claim more often. Powerful cars cost more."""
    rng = np.random.default_rng(0)
    age, record, power = rng.integers(18, 90, count), rng.geometric(0.25, count), rng.integers(30, 150, count)
    fuel, years = rng.choice(["gasoline", "diesel"], count), rng.uniform(0.05, 3, count).clip(max=1)
    claims = rng.poisson(years * np.exp(-1.8 - 0.01 * age + 0.08 * record + 0.3 * (fuel == "diesel")))
    table = {"id": range(count), "ageph": age, "bm": record, "power": power, "fuel": fuel, "expo": years}
    table |= {"nclaims": claims, "amount": rng.gamma(2 * claims, 400 * np.exp(0.006 * power))}
    table["postcode"] = rng.choice(range(1000, 9000, 500), count)
    np.savetxt(file, np.column_stack(list(table.values())), "%s", ",", header=",".join(table), comments="")
    return file


def fit(title, A, y, loss, **rows):
    """A Lasso, as strong as cross-validation finds best."""
    path = ht.path(A, y, loss=loss, intercept=True, standardize=True, strengths=10, cv=3, **rows)
    model = path.best.model
    print(f"{title}: {np.exp(model.intercept):.4g}, times")
    for name, coefficient, *_ in model.coefficients()[:5]:
        print(f"  {np.exp(coefficient):6.3f} for {name if '=' in name else f'each unit of {name}'}")
    return model


with tempfile.TemporaryDirectory() as folder:
    file = sys.argv[1] if len(sys.argv) > 1 else write_portfolio(f"{folder}/policies.csv")
    A, facts = ht.read(file, target="expo,nclaims,amount", drop="id", categorical="postcode")
years, claims, amount = facts.T
test = np.random.default_rng(1).random(len(years)) < 0.25

# Frequency: the expected count is the exposure times exp(a·x + b), so its logarithm is the offset.
frequency = fit("Claims a year", A[~test], claims[~test], "poisson", offset=np.log(years[~test]))

# Severity: a policy's mean cost of a claim, which counts for as many claims as it had.
paid = ~test & (amount > 0)
severity = fit("Cost of a claim", A[paid], amount[paid] / claims[paid], "gamma", sample_weight=claims[paid])

years, amount = years[test], amount[test]
premium = frequency.predict(A[test], offset=np.log(years)) * severity.predict(A[test])
print("For a year of the held-out policies, from the cheapest fifth to the dearest:")
for fifth in np.array_split(np.argsort(premium / years), 5):
    priced, cost = (money[fifth].sum() / years[fifth].sum() for money in (premium, amount))
    print(f"  priced {priced:6.1f}, cost {cost:6.1f}")
print(f"Premiums cover {premium.sum() / amount.sum():.1%} of their claims.")
