"""Rule sets: a rules file, read against datasets and kept in our own language."""

from uuid import UUID

from pydantic import Field
from sqlalchemy.orm import Session

from rulenmf.options import RuleSpec
from rulenmf.rules import import_rules
from rulenmf.tables import for_rules
from rulenmf_store import access, datasets, usage
from rulenmf_store.database import Database
from rulenmf_store.idempotency import Idempotency, lock_user
from rulenmf_store.models import Dataset, RuleSet
from rulenmf_store.settings import Settings
from rulenmf_store.spec import ImportOptions, Naming


class RuleSetFields(Naming, ImportOptions):
    """The fields of the form that uploads a rule set."""

    dataset: list[UUID] = Field(
        min_length=1,
        max_length=20,
        description="The datasets that the rules read. For two-sided rules: the left, then the right.",
    )


def create(
    database: Database,
    settings: Settings,
    user: str,
    content: bytes,
    fields: RuleSetFields,
    once: Idempotency,
) -> UUID:
    """Read a rules file against the user's datasets, and store it. A fault in it raises InputError."""
    with database.transaction() as session:
        if earlier := once.earlier(session, RuleSet, user):
            return earlier.id
        usage.require_room(session, settings, user)
        named = [access.readable(session, Dataset, user, each) for each in fields.dataset]
        tables = [datasets.load(session, each, settings) for each in named]
    tables = for_rules(tables, settings)
    rules = import_rules(content, tables, format=fields.format, ordered=fields.ordered, limits=settings)
    ruleset = RuleSet(
        owner=user,
        name=fields.name,
        shared=fields.shared,
        n_rules=len(rules.specs),
        coverage=rules.coverage,
        details={
            "datasets": [str(each) for each in fields.dataset],
            "format": rules.format,
            "ordered": fields.ordered,
            "specs": [spec.model_dump(exclude_none=True) for spec in rules.specs],
            "supports": [int(support) for support in rules.supports],
            "warnings": rules.warnings,
            "text": rules.to_text(),
        },
    )
    with database.transaction() as session:
        lock_user(session, user)
        if earlier := once.earlier(session, RuleSet, user):
            return earlier.id
        once.mark(ruleset)
        session.add(ruleset)
        session.flush()
        usage.require_quota(session, settings, user)
    return ruleset.id


def delete(session: Session, user: str, ruleset_id: str) -> None:
    session.delete(access.writable(session, RuleSet, user, ruleset_id))


def specs(ruleset: RuleSet) -> list[RuleSpec]:
    return [RuleSpec.model_validate(spec) for spec in ruleset.details["specs"]]


def readable_datasets(session: Session, user: str, ruleset: RuleSet) -> list[UUID]:
    """The rule set's datasets that still exist and that the user may read."""
    named = [UUID(each) for each in ruleset.details["datasets"]]
    in_sight = access.visible(Dataset, user).with_only_columns(Dataset.id)
    usable = set(session.scalars(in_sight.where(Dataset.id.in_(named))))
    return [each for each in named if each in usable]
