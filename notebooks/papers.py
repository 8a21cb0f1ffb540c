"""Figures printed in the papers, for the notebooks to set beside their own."""

import io

import pandas as pd


def beside(ours: pd.DataFrame, paper: pd.DataFrame) -> pd.DataFrame:
    """The paper's rows and columns, each column after ours of the same name."""
    ours = ours.reindex(index=paper.index, columns=paper.columns)
    pairs = {name: pd.DataFrame({"ours": ours[name], "paper": paper[name]}) for name in paper}
    return pd.concat(pairs, axis=1)


def _table(columns: list, rows: dict) -> pd.DataFrame:
    return pd.DataFrame(rows, index=columns, dtype=float).T


def _read(columns: str, rows: str) -> pd.DataFrame:
    table = pd.read_csv(io.StringIO(rows), sep=r"\s+", header=None, index_col=[0, 1])
    return table.set_axis(columns.split(), axis=1).rename_axis(["industry", "area"])


# Drew, Singh and Choudhry (1982). Efficiency against the direct estimator, with auxiliary data that
# is up to date (Table 1) and out of date (Table 2).
DREW_1 = _table(
    ["Post-stratified", "Synthetic", "Composite", "Dependent 0.5", "Dependent 1"],
    {
        ("employed", "dwellings", "combined"): [4.58, 10.17, 10.92, 9.17, 10.42],
        ("employed", "persons", "combined"): [4.92, 10.75, 10.58, 10.50, 11.67],
        ("employed", "age-sex", "combined"): [5.08, 10.83, 11.25, 11.17, 12.25],
        ("employed", "dwellings", "separate"): [2.75, 10.50, None, 9.58, 10.50],
        ("employed", "persons", "separate"): [2.83, 10.92, None, 10.58, 11.42],
        ("employed", "age-sex", "separate"): [2.83, 11.00, None, 11.00, 11.75],
        ("unemployed", "dwellings", "combined"): [1.33, 1.70, 1.75, 1.40, 1.55],
        ("unemployed", "persons", "combined"): [1.36, 1.70, 1.75, 1.43, 1.58],
        ("unemployed", "age-sex", "combined"): [1.36, 1.70, 1.75, 1.43, 1.58],
        ("unemployed", "dwellings", "separate"): [1.30, 1.69, None, 1.48, 1.58],
        ("unemployed", "persons", "separate"): [1.33, 1.69, None, 1.51, 1.61],
        ("unemployed", "age-sex", "separate"): [1.33, 1.69, None, 1.51, 1.61],
    },
)
DREW_2 = _table(
    ["Post-stratified", "Synthetic", "Dependent 1"],
    {
        ("employed", "persons", "combined"): [3.47, 4.73, 4.07],
        ("employed", "age-sex", "combined"): [3.60, 4.73, 4.23],
        ("unemployed", "persons", "combined"): [1.44, 2.19, 1.68],
        ("unemployed", "age-sex", "combined"): [1.46, 2.21, 1.69],
    },
)

# Choudhry and Bélanger (1985). Average percent absolute relative bias and RMSE (Table 1), and
# average percent standard deviation by Keyfitz's formula and by Monte Carlo (Table 2).
CHOUDHRY_1 = _table(
    ["ARB employed", "ARB unemployed", "RMSE employed", "RMSE unemployed"],
    {
        ("EXP", "none"): [0.50, 0.94, 25.35, 35.92],
        ("PSD", "persons"): [0.29, 0.63, 7.07, 26.47],
        ("PSD", "age-sex"): [0.33, 0.58, 6.96, 26.61],
        ("SYN", "persons"): [2.26, 7.03, 5.47, 20.39],
        ("SYN", "age-sex"): [2.05, 6.48, 5.39, 20.19],
        ("SYN*", "persons"): [3.76, 7.87, 5.18, 15.68],
        ("SYN*", "age-sex"): [2.85, 7.70, 4.51, 15.74],
        ("SSD", "persons"): [0.32, 1.02, 6.12, 23.81],
        ("SSD", "age-sex"): [0.31, 1.01, 6.01, 23.79],
        ("MRE", "persons"): [0.51, 1.52, 5.92, 22.98],
        ("MRE", "age-sex"): [0.48, 1.44, 5.82, 22.95],
        ("SPREE", "age-sex"): [1.56, 11.32, 3.69, 17.34],
    },
)
CHOUDHRY_2 = _table(
    ["Keyfitz employed", "Keyfitz unemployed", "Monte Carlo employed", "Monte Carlo unemployed"],
    {
        "PSD": [6.32, 23.84, 7.08, 26.40],
        "SYN": [5.05, 18.66, 4.80, 18.22],
        "SSD": [6.00, 22.57, 6.11, 23.68],
        "MRE": [5.86, 21.98, 5.90, 22.78],
    },
)

_INDUSTRIES = ["Retail", "Construction", "Accommodation", "Others"]

# Hidiroglou (1985). Relative bias (Table 6), and the root of the efficiency against EXP (Table 7).
HIDIROGLOU_6 = _table(
    _INDUSTRIES,
    {
        "EXP": [0.023, 0.019, 0.036, 0.017],
        "POS1/C": [-0.082, -0.048, -0.264, -0.012],
        "POS1/R": [-0.021, -0.043, -0.256, -0.033],
        "SYN1/C": [0.111, 0.049, 0.353, 0.188],
        "SYN3/C": [0.167, 0.062, 0.199, 0.157],
        "SYN1/R": [0.246, 0.038, 0.240, 0.147],
        "SYN3/R": [0.195, 0.040, 0.199, 0.144],
        "SH1/C": [0.035, 0.010, 0.187, 0.042],
        "SH1/R": [0.113, 0.012, 0.170, 0.037],
        "MSAR1/C": [0.039, 0.012, 0.182, 0.063],
        "MSAR3/C": [0.069, 0.020, 0.114, 0.050],
        "MSAR1/R": [0.111, 0.012, 0.138, 0.046],
        "MSAR3/R": [0.085, 0.013, 0.120, 0.045],
        "BF1/R": [0.174, 0.019, 0.154, 0.089],
    },
)
HIDIROGLOU_7 = _table(
    _INDUSTRIES,
    {
        "POS1/C": [1.345, 1.352, 1.293, 1.177],
        "POS1/R": [1.241, 1.860, 1.860, 1.641],
        "SYN1/C": [1.880, 1.465, 2.074, 1.714],
        "SYN3/C": [1.954, 2.016, 2.493, 1.945],
        "SYN1/R": [2.269, 1.925, 3.265, 2.041],
        "SYN3/R": [2.367, 1.923, 3.116, 2.016],
        "SH1/C": [1.513, 1.539, 1.705, 1.347],
        "SH1/R": [1.669, 2.154, 3.395, 1.863],
        "MSAR1/C": [1.641, 1.645, 1.809, 1.445],
        "MSAR3/C": [1.804, 2.098, 2.383, 1.762],
        "MSAR1/R": [1.788, 2.194, 3.352, 1.893],
        "MSAR3/R": [1.857, 2.183, 3.190, 1.891],
        "BF1/R": [2.077, 2.374, 3.555, 2.335],
    },
)
# The RMSE in each division, from the smallest mean sample to the largest (Tables 8 to 10).
HIDIROGLOU_8_TO_10 = _read(
    "EXP POS1/C POS1/R SYN1/R SYN3/R SH1/C SH1/R MSAR1/C MSAR1/R MSAR3/C MSAR3/R BF1/R",
    """
    Retail 13 25.1 15.6 15.8 28.5 20.5 2.9 22.5 2.9 23.6 9.7 16.9 23.3
    Retail 18 31.6 17.5 17.3 20.5 13.6 9.1 17.5 10.1 17.6 13.6 13.5 16.8
    Retail 1 56.6 46.9 87.0 24.5 21.5 29.8 28.6 28.1 33.0 26.5 27.9 31.3
    Retail 16 56.9 46.1 49.6 93.3 73.0 32.1 49.4 30.0 54.0 39.5 41.7 54.9
    Retail 14 62.2 53.3 73.6 5.2 19.4 45.6 36.8 42.3 37.4 35.4 37.0 30.7
    Retail 4 75.0 60.4 70.0 15.1 16.0 43.9 33.2 40.8 38.4 27.3 34.7 28.4
    Retail 3 102.3 82.8 159.1 13.3 12.0 55.0 54.3 49.5 59.5 50.9 48.3 52.1
    Retail 15 89.9 59.2 69.1 56.8 51.4 44.1 49.4 41.9 51.1 43.4 44.5 46.7
    Retail 2 206.3 156.9 159.3 87.5 114.5 131.9 104.8 125.7 94.9 112.8 101.2 75.5
    Retail 8 109.8 92.9 82.1 63.5 54.5 73.6 62.4 66.3 58.6 60.7 59.4 49.3
    Retail 5 120.6 98.3 103.7 37.6 35.9 76.8 73.1 70.2 70.7 71.3 63.1 52.8
    Retail 6 110.9 75.4 74.5 24.8 35.4 65.8 47.9 63.2 46.1 58.5 41.8 36.1
    Retail 11 153.3 111.8 134.8 58.9 48.4 98.9 102.9 87.3 100.0 82.0 88.8 71.9
    Retail 7 186.7 134.1 190.8 87.8 90.3 115.3 129.4 103.9 114.8 96.8 109.6 91.0
    Retail 10 148.6 97.1 100.6 49.9 44.8 85.4 85.4 77.3 80.9 76.6 73.2 61.2
    Retail 12 215.8 147.8 169.7 124.0 132.1 133.5 133.2 128.1 118.5 116.4 110.5 99.3
    Retail 17 284.9 218.5 188.0 112.1 87.6 210.5 175.6 193.3 163.0 170.1 165.7 144.6
    Retail 9 270.1 201.0 174.5 88.3 71.1 193.9 159.4 176.4 144.1 155.0 145.9 144.0
    Construction 13 64.2 43.4 39.8 21.2 21.8 25.6 17.8 21.1 16.1 28.7 16.7 15.7
    Construction 16 61.6 42.2 46.7 8.0 9.2 26.2 26.6 26.7 29.1 21.3 29.7 21.0
    Construction 15 66.7 49.7 44.5 12.1 12.5 34.7 20.2 34.9 21.1 24.0 21.2 18.7
    Construction 4 152.5 121.2 86.9 83.7 82.6 80.2 63.3 80.3 70.0 73.6 69.3 63.2
    Construction 1 81.0 62.2 54.3 39.8 40.4 37.5 29.2 37.4 31.2 26.2 32.2 29.4
    Construction 18 97.1 68.1 59.2 17.0 17.4 41.1 26.6 41.1 27.2 35.4 28.2 23.3
    Construction 14 144.8 116.2 94.4 19.5 21.8 77.8 37.6 68.3 36.1 30.6 38.1 33.2
    Construction 3 155.1 136.0 80.4 46.8 47.5 95.9 49.7 89.3 54.7 58.1 54.8 43.9
    Construction 5 135.3 108.1 64.8 19.4 19.8 81.0 43.3 73.0 41.1 58.0 40.2 32.4
    Construction 8 162.4 114.1 76.9 52.3 52.0 94.2 57.6 83.9 54.6 63.5 54.2 42.5
    Construction 2 181.7 140.9 91.5 41.1 42.9 113.7 72.7 98.8 65.8 67.7 68.5 49.4
    Construction 12 167.1 117.6 115.9 153.4 158.6 93.8 101.7 85.2 109.5 92.0 110.8 106.7
    Construction 11 181.6 141.9 89.0 24.7 25.8 120.3 64.9 107.6 59.5 59.5 59.6 44.1
    Construction 10 265.6 187.2 139.6 70.5 80.7 167.1 124.6 151.7 113.1 138.7 114.1 85.0
    Construction 6 397.4 283.2 179.0 354.7 351.8 263.3 180.5 254.2 191.8 188.1 192.0 211.2
    Construction 7 248.4 177.3 113.9 50.3 53.2 163.1 96.1 147.7 90.5 88.7 93.5 73.7
    Construction 17 255.7 167.4 112.0 48.2 51.3 157.7 98.1 143.9 92.9 99.4 95.5 74.3
    Construction 9 365.7 285.4 239.4 137.5 130.7 279.4 230.6 268.0 216.7 233.9 215.4 193.7
    Accommodation 4 12.4 6.5 6.5 1.5 1.7 10.5 1.3 10.5 1.3 2.4 1.6 1.3
    Accommodation 1 33.7 16.8 16.8 7.2 7.5 3.0 6.3 3.0 6.3 2.7 6.6 6.3
    Accommodation 18 16.9 9.9 23.5 38.7 40.0 19.3 35.3 19.2 38.7 47.1 41.6 35.3
    Accommodation 3 29.6 21.0 19.5 9.6 4.8 30.6 10.9 30.5 10.9 12.8 10.7 8.7
    Accommodation 14 226.8 160.1 119.0 63.2 63.0 136.8 47.6 138.4 60.0 90.6 56.4 52.9
    Accommodation 10 47.1 31.5 28.0 19.5 17.8 27.1 12.9 27.0 12.0 19.0 12.2 12.5
    Accommodation 2 86.4 71.2 46.4 27.1 27.3 48.0 19.0 41.4 17.1 25.1 21.3 17.1
    Accommodation 6 72.3 62.5 42.4 9.4 7.3 50.4 22.8 46.1 20.6 33.3 19.8 17.7
    Accommodation 7 145.5 93.7 96.8 63.1 60.8 55.7 45.0 57.2 41.2 42.7 42.5 41.9
    Accommodation 8 118.6 82.0 67.0 35.8 38.6 47.7 30.4 41.7 28.5 46.0 30.7 27.2
    Accommodation 15 243.3 203.4 132.1 41.2 52.5 155.7 58.7 139.8 62.5 102.7 65.2 54.8
    Accommodation 12 129.5 102.3 58.4 32.3 35.2 67.5 28.5 64.3 33.7 33.8 33.6 28.5
    Accommodation 5 123.2 91.6 61.7 31.0 35.6 60.7 28.0 60.6 26.6 47.6 34.7 25.4
    Accommodation 11 102.6 75.9 67.8 63.6 62.1 65.9 53.5 65.1 50.5 72.6 52.4 48.1
    Accommodation 17 172.1 158.7 85.5 36.6 42.0 105.0 44.4 94.9 44.9 54.9 46.0 46.5
    Accommodation 9 224.9 166.9 109.5 74.8 81.0 139.1 85.1 128.4 80.4 106.8 88.2 79.1
    """,
)
# Six estimators from the lowest RMSE to the highest, by the synthetic one's bias (Table 11).
HIDIROGLOU_11 = {
    ("Retail", "negative"): "BF1/R SYN1/R MSAR1/R SH1/R POS1/R EXP",
    ("Retail", "near 0"): "SYN1/R BF1/R SH1/R MSAR1/R POS1/R EXP",
    ("Retail", "positive"): "BF1/R MSAR1/R SH1/R SYN1/R POS1/R EXP",
    ("Construction", "negative"): "POS1/R SH1/R MSAR1/R BF1/R SYN1/R EXP",
    ("Construction", "near 0"): "SYN1/R BF1/R MSAR1/R SH1/R POS1/R EXP",
    ("Accommodation", "positive"): "SYN1/R BF1/R MSAR1/R SH1/R POS1/R EXP",
}

# Srinath and Hidiroglou (1985). Absolute relative bias (Table 1), the root of the efficiency
# against T(1) (Table 2), and the MSE by industry, division and realised sample size (Table 3).
SRINATH_1 = _table(
    _INDUSTRIES,
    {
        "T(1)": [0.023, 0.019, 0.036, 0.027],
        "T(2)": [0.085, 0.054, 0.264, 0.043],
        "T(3)": [0.108, 0.049, 0.267, 0.049],
        "T(4)": [0.207, 0.173, 0.584, 0.337],
        "T(5)": [0.324, 0.157, 0.414, 0.264],
        "T(6)": [0.052, 0.038, 0.277, 0.069],
        "T(7)": [0.126, 0.047, 0.253, 0.071],
        "T(7A)": [0.122, 0.045, 0.246, 0.068],
        "T(8)": [0.145, 0.043, 0.246, 0.062],
        "T(9)": [0.132, 0.047, 0.253, 0.070],
        "T(10)": [0.158, 0.044, 0.249, 0.063],
        "T(11)": [0.025, 0.020, 0.241, 0.027],
        "T(12)": [0.046, 0.033, 0.261, 0.062],
        "T(13)": [0.079, 0.065, 0.307, 0.123],
        "T(14)": [0.106, 0.089, 0.341, 0.171],
    },
)
SRINATH_2 = _table(
    _INDUSTRIES,
    {
        "T(2)": [1.345, 1.352, 1.293, 1.177],
        "T(3)": [1.241, 1.860, 1.860, 1.641],
        "T(4)": [1.880, 1.465, 2.074, 1.714],
        "T(5)": [2.269, 1.925, 3.265, 2.041],
        "T(6)": [1.513, 1.539, 1.704, 1.347],
        "T(7)": [1.669, 2.154, 3.395, 1.863],
        "T(7A)": [1.650, 2.147, 3.372, 1.855],
        "T(8)": [1.520, 2.105, 3.083, 1.833],
        "T(9)": [1.653, 2.150, 3.392, 1.865],
        "T(10)": [1.491, 2.097, 3.008, 1.832],
        "T(11)": [1.381, 1.397, 1.468, 1.221],
        "T(12)": [1.555, 1.571, 1.699, 1.382],
        "T(13)": [1.913, 1.855, 1.984, 1.722],
        "T(14)": [2.118, 1.937, 2.170, 1.933],
    },
)
SRINATH_3 = _table(
    ["T(6)", "T(12)", "T(7)", "T(7A)", "T(3)"],
    {
        ("Retail", 2, 2): [22193, 21300, 10751, 10751, 151382],
        ("Retail", 2, 3): [20485, 21634, 10751, 10741, 21454],
        ("Retail", 2, 4): [26939, 22102, 13284, 13284, 24576],
        ("Retail", 2, 5): [17718, 16365, 12866, 12866, 23262],
        ("Retail", 2, 6): [15829, 16192, 13070, 13383, 15207],
        ("Retail", 2, 7): [12690, 13608, 9472, 9569, 9784],
        ("Retail", 2, 8): [11790, 12596, 6768, 6849, 7068],
        ("Retail", 2, 9): [6566, 7307, 2767, 2897, 3094],
        ("Retail", 2, 10): [4439, 4667, 5830, 6090, 6514],
        ("Accommodation", 9, 2): [15958, 31962, 6791, 6791, 32077],
        ("Accommodation", 9, 3): [10541, 14876, 11889, 11889, 19183],
        ("Accommodation", 9, 4): [18324, 19873, 6555, 6555, 13644],
        ("Accommodation", 9, 5): [29719, 24283, 9038, 9038, 14333],
        ("Accommodation", 9, 6): [29128, 25426, 9770, 9770, 11017],
        ("Accommodation", 9, 7): [17888, 17924, 6862, 6935, 7465],
        ("Accommodation", 9, 8): [17617, 18175, 6156, 6259, 6760],
        ("Accommodation", 9, 9): [10978, 11885, 5577, 5717, 6098],
        ("Accommodation", 9, 10): [11788, 12885, 3930, 3983, 4057],
        ("Accommodation", 9, 11): [11459, 12677, 1734, 1744, 1764],
        ("Accommodation", 2, 0): [833, 833, 737, 737, None],
        ("Accommodation", 2, 1): [3683, 3172, 407, 407, 594],
        ("Accommodation", 2, 2): [2481, 2689, 157, 144, 197],
        ("Accommodation", 2, 3): [1159, 1350, 69, 65, 71],
        ("Accommodation", 2, 4): [485, 553, 69, 71, 85],
    },
)
