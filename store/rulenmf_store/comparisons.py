"""Comparing two stored jobs, and naming a job's factors."""

from sqlalchemy.orm import Session

from rulenmf.results.comparison import Comparison, renamed
from rulenmf.results.model import Factor
from rulenmf_store import access, results
from rulenmf_store.models import Job
from rulenmf_store.spec import FactorNaming


def compare(session: Session, user: str, later_id: str, earlier_id: str) -> Comparison:
    """Any two jobs that the user may read."""
    from rulenmf.pipeline.comparing import ComparedFit, compare  # loads SciPy's optimizers

    def profiles(job_id: str) -> ComparedFit:
        job = access.readable(session, Job, user, job_id)
        return ComparedFit.of(results.load_result(session, job), results.load_array(session, job, "G"))

    return compare(profiles(earlier_id), profiles(later_id))


def name_factors(session: Session, user: str, job_id: str, naming: FactorNaming) -> list[Factor]:
    """The names are kept beside the result, which never changes. Only the owner may set them."""
    job = access.writable(session, Job, user, job_id)
    carried = compare(session, user, job_id, str(naming.carry_from)).names if naming.carry_from else {}
    names = {**carried, **naming.names}
    session.refresh(job, with_for_update={"key_share": True})  # so that two requests lose no name
    factors = renamed(results.load_result(session, job).factors, names)
    job.factor_names = (job.factor_names or {}) | {str(at): name for at, name in names.items()}
    return factors
