"""The figures of the paper's two tables of results.

Source: X. Li and X. Yin, "Learning-based data-enabled moving horizon estimation with application to membrane-based
biological wastewater treatment process". They come from the authors' own simulator, scaling and computer.
"""

# By method, then by the axis and its value.
ARMSE = {
    "paper": {
        "N": {3: 0.2925, 4: 0.2244, 5: 0.1802, 6: 0.1869, 7: 0.2079},
        "mu": {1e-5: 0.2293, 1e-4: 0.1849, 1e-3: 0.2726, 1e-2: 0.3234},
    },
    "wolff": {"N": {3: 0.3702, 4: 0.3247, 5: 0.2726, 6: 0.2452, 7: 0.2936}},
}
# By method, then by horizon.
STEP_SECONDS = {
    "paper": {3: 3.0027, 4: 4.6446, 5: 6.5830, 6: 9.2886, 7: 11.4764},
    "wolff": {3: 0.8859, 4: 1.3781, 5: 1.9186, 6: 2.6774, 7: 3.5901},
}
