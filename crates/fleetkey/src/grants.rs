//! A credential's grants and approvals, as they bear on SQL.

use fleetkey_core::trust::{Credential, Grants};
use fleetkey_core::{Digest, FleetId};
use fleetkey_query::{Access, Plan};

/// Sent in place of a portable plan, so that devices can tell this querier from one of version 1.
const NO_PLAN: [u8; 1] = [0xf6];

/// What the holder of `credential` may read.
pub(crate) fn access(credential: &Credential) -> Access {
    let mut access = Access::new();
    for grant in credential.grants.iter().flat_map(|grants| &grants.allow) {
        access.allow(&grant.table, grant.column.as_deref());
    }
    access
}

/// What chips get beside the SQL of `plan`.
pub(crate) fn portable(plan: &Plan) -> Vec<u8> {
    plan.for_chips().unwrap_or(NO_PLAN.into())
}

/// What an approval of `plan` names.
pub(crate) fn statement(fleet: &FleetId, plan: &Plan) -> Digest {
    Grants::statement(fleet, plan.text(), &portable(plan))
}

/// `sql` without what a file or a shell may have left around it, so that it matches its approval.
pub(crate) fn trimmed(sql: &str) -> &str {
    sql.trim_start_matches('\u{feff}')
        .trim_start()
        .trim_end_matches(|c: char| c.is_whitespace() || c == ';')
}
