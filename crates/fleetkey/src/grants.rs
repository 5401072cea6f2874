//! A credential's grants, as the SQL engine takes them.

use fleetkey_core::trust::Credential;
use fleetkey_query::Access;

/// What the holder of `credential` may read.
pub(crate) fn access(credential: &Credential) -> Access {
    let mut access = Access::new();
    for grant in credential.grants.iter().flat_map(|grants| &grants.allow) {
        access.allow(&grant.table, grant.column.as_deref());
    }
    access
}
