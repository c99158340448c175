"""The figures of Tables 2 to 4 in I. G. Tsoulos, A. Tzallas and D. Tsalikakis, "Use RBF as a
Sampling Method in Multistart Global Optimization Method", Signals 3(4), 857-874, 2022,
doi:10.3390/signals3040051.
"""

_COLUMNS = [f"{name}/{n}" for n in (20, 50) for name in ("uniform", "rbf100", "rbf200", "rbf500")]
# Mean calls, and after a slash the percentage of runs that succeeded, where it is below 100.
_TABLE = """
bf1                3004      1086      1159      1500      5975      1093      1175      1527
bf2                2828       922      1026      1304      5826       943      1022      1319
branin             2409       503       590       899      5415    502/97       594       900
camel              2661       670       756      1060      5599       642       729      1046
cigar              5588      3482      3236      2849      8410      3527      3228      6729
cm4             3551/87   1583/83   1716/83   1861/90   6431/80   1491/87   1884/90   1799/97
discus             2817       931      1206      1525      5965       828      1365      1215
easom              2204      1063       401       704      5202      2320       398       723
exp4               2769       766       803      1049      5772       766       827      1050
exp16              2836       912      1009      1303      5837       912      1007      1298
exp64              2912       968      1070      1359      5914       983      1064      1358
griewank2       3938/40   2409/53   1641/40   2069/57   6572/30   1788/50   1762/43   2345/50
griewank10      4536/97   2607/97      2609   2902/93      7520      2505      2677      2868
potential3         3121      1211      1297      1613      6120      1244      1313      1609
potential5         4363      2414      2521      2835      7320      2420      2502      2795
hansen          5344/93   6079/87   4785/83   6504/77   9536/90   6711/70   4278/70   7264/67
hartman3           2618       729       830      1143      5608       728       830      1144
hartman6           3014   1111/90   1290/93   1525/97      6037   1027/93   1202/93      1492
highelliptic       4398      2618      2671      3098      7306      3455      2889      3078
rastrigin       3850/83   1727/57   1043/87      1386   6401/77    977/53   1269/77   1397/97
rosenbrock4        6456      4111      2672      4357      8584      2348      2453      3278
rosenbrock8        7646      5417      6253      5609     10095      3928      4461      4865
shekel5            3144   1751/73   2152/90   1245/90      6215   5630/67   7498/87   1510/93
shekel7            3354   1667/87   1627/83   1676/93      6508   2135/67   1973/67   1815/97
shekel10           3388   2329/80   2946/73   3678/77      6860   1864/73   1245/60   3165/83
sinu4              3935       938       991      1227   6670/97       984      1020      1355
sinu8              5547      1194      1360      1479      8056     10502      1517      1456
sinu16            19313  14305/87  32647/97  21363/97  35751/97  95225/83  21658/90  21330/87
test2n4         3035/87    904/57    936/73      1227   6002/97    820/63   1079/90      1274
test2n5         3127/73   1881/80      1218      1351   6042/67   1140/67   1107/80      1333
test2n6         3393/40   1092/67   1224/87   1435/97   6169/47   1203/73   1371/97   1440/97
test2n7         4075/37   1452/70   1397/80   1477/90   6443/33   1602/50   1200/77   1618/97
test30n3           3723      1244      2054      2584      6322      1494      1903      2279
test30n4           3736      2027      2644      2638      6465      1164      2287      2284
"""
_ROWS = {row[0]: row[1:] for row in map(str.split, _TABLE.strip().splitlines())}


def cell(setting, problem):
    """Mean calls and success, or None for a setting that the paper did not run."""
    if setting not in _COLUMNS:
        return None
    calls, _, percent = _ROWS[problem][_COLUMNS.index(setting)].partition("/")
    return float(calls), float(percent or 100) / 100
