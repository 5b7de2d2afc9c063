"""Train PPO with Stable-Baselines3, and save it for a row in the benchmark's table.

python examples/own_agent.py
setpoint-gym bench --env CSTROutput-v0 --policy agile feedforward mine=ppo.zip
"""

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from setpoint_gym.benchmarks import SB3VecEnv

copies = gym.make_vec("setpoint_gym/CSTROutput-v0", 128, autoreset_mode="SameStep")
envs = VecNormalize(SB3VecEnv(copies), gamma=0.85)
model = PPO(
    "MlpPolicy", envs, learning_rate=3e-3, n_steps=16, batch_size=512, n_epochs=4, gamma=0.85,
    policy_kwargs={"log_std_init": -1}, seed=0,
)  # fmt: skip
model.learn(60_000)  # a first result; train for longer before you publish one

model.save("ppo.zip")
envs.save("ppo_vecnormalize.pkl")  # bench finds it beside the model
