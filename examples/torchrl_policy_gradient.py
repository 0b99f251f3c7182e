"""TorchRL: a policy gradient, scored exactly as the stochastic policy that it is."""

import gymnasium as gym
import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import GymEnv
from torchrl.modules import MLP, ProbabilisticActor
from torchrl.objectives.value.functional import reward2go

import perishgym

torch.set_num_threads(1)
torch.manual_seed(0)
problem = {"max_order": 6, "discount": 1}
env = GymEnv("perishgym/LeadTime-v0", categorical_action_encoding=True, **problem)
env.set_seed(0)
network = MLP(in_features=2, out_features=7, num_cells=[32])
actor = ProbabilisticActor(
    TensorDictModule(network, ["observation"], ["logits"]),
    ["logits"],
    distribution_class=torch.distributions.Categorical,
    default_interaction_type="random",
)

optimiser = torch.optim.Adam(actor.parameters(), 0.01)
for _ in range(15):
    with torch.no_grad():
        data = env.rollout(365, actor)
    returns = reward2go(data["next", "reward"], data["next", "done"], 0.7)[:, 0]
    chosen = actor.get_dist(data).log_prob(data["action"])
    optimiser.zero_grad()
    (-chosen * (returns - returns.mean()) / returns.std()).mean().backward()
    optimiser.step()


@torch.no_grad()
def probabilities(observations):
    return network(torch.as_tensor(observations)).softmax(-1)


policy = perishgym.Stochastic(probabilities)
report = perishgym.evaluate(gym.make("perishgym/LeadTime-v0", **problem), policy)
print(f"{report.method} value {report.value:.3f}, gap {report.gap_percent:.2f}%")
