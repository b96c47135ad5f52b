"""
A sparse tensor of events
=========================

A synthetic log counts visits by user, page and hour of a week. Three groups of users each have
their own pages and habits, amid scattered other visits. As a dense array it would take 1.3 TB.
"""

import matplotlib.pyplot as plt
import numpy as np
import sparse

from tensorly_hcs.decomposition import non_negative_parafac

generator = np.random.default_rng(0)
SHAPE, hours = (100_000, 10_000, 168), np.arange(168)
habits = {
    "office hours": np.exp(-(((hours % 24 - 13) / 3.5) ** 2)) * (hours < 120),
    "evenings": np.exp(-(((hours % 24 - 21) / 2) ** 2)),
    "weekends": np.exp(-(((hours % 24 - 15) / 5) ** 2)) * (hours >= 120),
}
events = [np.stack([generator.integers(size, size=200_000) for size in SHAPE])]
for habit in habits.values():
    users, pages = generator.choice(SHAPE[0], 150), generator.choice(SHAPE[1], 20)
    times = generator.choice(hours, 100_000, p=habit / habit.sum())
    events.append(
        np.stack([generator.choice(users, 100_000), generator.choice(pages, 100_000), times])
    )
coords = np.concatenate(events, axis=1)
visits = sparse.COO(coords, np.ones(coords.shape[1]), SHAPE)
print(visits)

# %%
# Most of a sparse tensor's norm is in chance, so the error stays high. The components are found
# all the same.

model, errors = non_negative_parafac(visits, 3, random_state=0, return_errors=True)
print(f"relative error {errors[-1]:.2f}")

found = model.factors[2] / model.factors[2].max(axis=0)
figure, axes = plt.subplots(3, figsize=(7.5, 4.6), sharex=True, layout="constrained")
for axis, (name, habit) in zip(axes, habits.items(), strict=True):
    axis.fill_between(hours, habit, color="lightgrey", label="planted")
    axis.plot(found[:, np.argmax(habit @ found / np.linalg.norm(found, axis=0))], label="found")
    axis.set(ylabel=name)
axis.set_xticks(range(12, 168, 24), ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=2)
plt.show()
