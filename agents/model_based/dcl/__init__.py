"""Deep Controlled Learning (Temizöz et al. 2023, Algorithms 1 to 4).

Each generation samples states, finds each one's best action by rolling out the current policy,
and trains a classifier on these labels, which becomes the next policy.

The default departs from the paper in ways that `preset="paper"` switches off: sampling explores, a
rollout fades out, an error costs the classifier what it would cost the policy, the classifier
learns from the labels of several generations, and continuous time starts from a better rule.
"""
