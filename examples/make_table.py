"""Write customers.csv: 4,000 made-up customers, with text columns and gaps, and whether each one left.

python examples/make_table.py
"""

import csv
import math
from random import Random

PLANS = {"monthly": 1.2, "yearly": 0.0, "two years": -1.0}
PAYMENTS = {"card": 0.0, "transfer": 0.0, "invoice": 0.7}
REGIONS = ("north", "south", "east", "west", "")  # the region has no effect, and nor has the age

random = Random(0).random


def pick(choices):
    return list(choices)[int(random() * len(choices))]


with open("customers.csv", "w", newline="") as file:
    table = csv.writer(file)
    table.writerow(["id", "age", "region", "plan", "payment", "fee", "months", "complaints", "left"])
    for number in range(4000):
        age = 18 + int(60 * random()) if random() < 0.9 else ""
        plan, payment, fee = pick(PLANS), pick(PAYMENTS), round(20 + 80 * random(), 2)
        months, complaints = 1 + int(72 * random()), int(5 * random() ** 3)
        odds = math.exp(PLANS[plan] + PAYMENTS[payment] + 0.02 * fee - 0.05 * months + 0.6 * complaints - 1.2)
        left = "yes" if random() < odds / (1 + odds) else "no"
        table.writerow([f"C{number:04}", age, pick(REGIONS), plan, payment, fee, months, complaints, left])
print("wrote customers.csv")
