"""The fast Bellman backup of each family."""

from perishgym.families.lost_sales import LostSales
from perishgym.families.random_lead_time import RandomLeadTime
from perishgym.families.shelf import ShelfModel
from perishgym.families.substitution import Substitution
from perishgym.models.base import Model
from perishgym.solvers.backups.base import Backup
from perishgym.solvers.backups.brute_force import BruteForceBackup
from perishgym.solvers.backups.durable import LostSalesBackup, OnHandBackup, RandomLeadTimeBackup
from perishgym.solvers.backups.shelf import InstantBackup, PipelineBackup
from perishgym.solvers.backups.substitution import SubstitutionBackup


def backup_for(model: Model, brute_force: bool = False) -> type[Backup]:
    if brute_force or not model.built_in:
        return BruteForceBackup
    match model:
        case ShelfModel() if type(model).step is ShelfModel.step:
            return PipelineBackup if model.lead_time else InstantBackup
        case Substitution():
            return SubstitutionBackup
        case LostSales():
            return LostSalesBackup if model.lead_time > 1 else OnHandBackup
        case RandomLeadTime():
            return RandomLeadTimeBackup
    return BruteForceBackup
