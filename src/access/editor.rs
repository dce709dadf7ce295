//! Changes the directory within a transaction: in the database, in the log and in memory alike.

use std::sync::Arc;

use serde_json::json;

use super::directory::{Account, Directory, DirectoryCache};
use super::{Credential, Role};
use crate::broker::Transaction;
use crate::evidence::{Entry, LogEvent};
use crate::request::Actor;

pub struct Editor<'a> {
    pub tx: &'a mut Transaction,
    /// With every change that the transaction holds so far.
    pub directory: Arc<Directory>,
    cache: &'a DirectoryCache,
}

impl<'a> Editor<'a> {
    pub fn new(tx: &'a mut Transaction, cache: &'a DirectoryCache) -> Self {
        Self {
            tx,
            directory: cache.working(),
            cache,
        }
    }

    fn change(&mut self, change: impl FnOnce(&mut Directory)) {
        change(Arc::make_mut(&mut self.directory));
        self.cache.stage(self.directory.clone());
    }

    /// Stores a credential, and logs what it now is.
    pub fn save_account(&mut self, account: Account, event: LogEvent, by: &Actor) -> Credential {
        let credential = account.credential.clone();
        self.tx.ledger.put(&credential.id, &account);
        self.tx.log(
            Entry {
                data: Some(json!(credential)),
                ..Entry::new(event)
            },
            Some(by),
        );
        self.change(|directory| directory.insert(account));
        credential
    }

    pub fn save_role(&mut self, role: Role, by: &Actor) {
        self.tx.ledger.put(&role.name, &role);
        self.tx.log(
            Entry {
                data: Some(json!(role)),
                ..Entry::new(LogEvent::RoleSaved)
            },
            Some(by),
        );
        self.change(|directory| drop(directory.roles.0.insert(role.name.clone(), role)));
    }

    pub fn delete_role(&mut self, role: &Role, by: &Actor) {
        self.tx.ledger.delete::<Role>(&role.name);
        self.tx.log(
            Entry {
                data: Some(json!(role)),
                ..Entry::new(LogEvent::RoleDeleted)
            },
            Some(by),
        );
        self.change(|directory| drop(directory.roles.0.remove(&role.name)));
    }
}
