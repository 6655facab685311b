"""Tables in any format, as Polars frames and then as arrays. Importing this imports Polars."""

from coptd_gym.logs._tables._open import open_table as open_table
from coptd_gym.logs._tables._steps import steps_of as steps_of
