"""What the papers report. Accuracies are in per cent."""

# Centeno-Bautista et al. (2025), tables 1 to 4.
_SAE_ONE_WRONG = (4, 6, 7, 10, 11, 12, 13, 18, 21, 22, 28, 30)
SAE_BY_MINUTE = {minute: 97.36 if minute in _SAE_ONE_WRONG else 100.0 for minute in range(1, 31)}
SAE_MEAN = 98.94
SAE_IMAGE_SIZE = {64: 96.14, 128: 98.15, 256: 95.70, 512: 95.17}
SAE_FIRST_LAYER = {75: 91.40, 100: 94.91, 200: 98.15, 300: 98.68, 400: 97.89}
SAE_SECOND_LAYER = {
    25: 98.5,
    50: 98.68,
    75: 96.68,
    100: 98.68,
    125: 98.68,
    150: 98.85,
    175: 98.94,
    200: 98.85,
}

# Velazquez-Gonzalez et al. (2021), tables 3 and 5.
SPARSE_COMMON = {5: 94.4, 10: 93.5, 15: 92.7, 20: 94.0, 25: 93.2, 30: 95.3}
SPARSE_MULTICLASS = (96.3, 86.2, 78.4, 80.1, 81.0, 83.8, 80.5)

# Kora (2016), tables 1 to 3.
HADAMARD = {
    "knn": {"ht": 51.2, "ncht": 73.2, "csscht": 92.2},
    "svm": {"ht": 70.1, "ncht": 72.1, "csscht": 96.7},
    "lm": {"ht": 80.9, "ncht": 89.2, "csscht": 99.3},
}

# Dorostghol et al. (2024). Table 1: the first segment of each pair that differs with p < 0.05.
HRV_SIGNIFICANT = {"te_4_1": (3, 4), "sampen_4": (4,)}
# Table 2: means in segments 3, 4 and 5, then p for 3 against 4 and for 4 against 5.
HRV_TRANSFER = {
    "te_1_2": (0.136, 0.2167, 0.1299, 0.667, 0.052),
    "te_1_3": (0.1592, 0.1795, 0.1486, 0.391, 0.1708),
    "te_1_4": (0.1498, 0.1775, 0.1543, 0.053, 0.1849),
    "te_2_1": (0.1153, 0.1869, 0.1407, 0.116, 0.3003),
    "te_3_1": (0.0887, 0.1297, 0.1020, 0.142, 0.3906),
    "te_4_1": (0.0691, 0.1565, 0.0812, 0.0016, 0.0086),
    "te_2_3": (0.1607, 0.1765, 0.1718, 0.449, 0.819),
    "te_3_2": (0.0963, 0.1318, 0.1149, 0.150, 0.537),
    "te_3_4": (0.1959, 0.1962, 0.1711, 0.989, 0.19),
    "te_4_3": (0.1712, 0.1999, 0.1610, 0.148, 0.080),
    "te_2_4": (0.1518, 0.1572, 0.1510, 0.733, 0.688),
    "te_4_2": (0.0921, 0.1112, 0.0831, 0.45, 0.252),
}
# Table 3: means in segments 4 and 5, and p.
HRV_SAMPLE_ENTROPY = {
    "sampen_1": (0.219, 0.2387, 0.8121),
    "sampen_2": (0.1244, 0.1478, 0.6149),
    "sampen_3": (0.0519, 0.0884, 0.0858),
    "sampen_4": (0.0223, 0.0454, 0.0451),
}
# Table 4: the settings of `HRVClassifier`, and accuracy.
HRV_CLASSIFIERS = {
    "RBF, sigma 0.4": ({"kernel": "rbf", "gamma": 1 / (2 * 0.4**2)}, 86.84),
    "RBF, sigma 0.8": ({"kernel": "rbf", "gamma": 1 / (2 * 0.8**2)}, 81.58),
    "degree 2": ({"kernel": "poly", "gamma": 1.0, "degree": 2}, 81.58),
    "degree 4": ({"kernel": "poly", "gamma": 1.0, "degree": 4}, 78.95),
}
# Table 5: false positives, and segments tested.
HRV_EARLIER = {6: (5, 19), 7: (1, 18), 8: (0, 19), 9: (2, 20), 10: (2, 20), 11: (1, 20)}
# Table 6: specificity.
HRV_SPECIFICITY = {"healthy": 100.0, "cad": 95.6, "chf": 93.3}
# Table 7: mean frequency of each component in hertz.
HRV_FREQUENCY = (0.44, 0.182, 0.0821, 0.0219)
