import numpy as np
K = dict(w0=0.5,w1=1,w2=1,w3=0.5,w4=1,w5=1, first=64, fresh=6, t_swap=8, t_hop=4, t_trend=1, cut=6, reach_s=0.1, reach_l=0.3, epoch=60, epoch_n=4,
  up=1.3, down=0.85, sigma0=0.1, netw=1.0, ridge=0.01, netnear=0.3, netspread=1.0, base=3, diag=0.1, a=8,b=2,cap=60,c=1, bandit=0., decay=0.97, ownp=0.5, top=4, reach_f=0.1, de=0.3, gapw=1.0, spreadlog=1.0, netbase=6,tn=0.3)
class Knobs:
    def __init__(self, v): self.v=v
    def __getattr__(self,name): return self.v[list(K).index(name)]
def vector(dtype): return np.array(list(K.values()),dtype)
