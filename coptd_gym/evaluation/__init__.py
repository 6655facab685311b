from coptd_gym.evaluation._collect import collect
