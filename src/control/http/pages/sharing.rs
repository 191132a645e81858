//! The wizard's step that asks how a credential is shared, and says how many agents would get it.

use std::collections::HashMap;

use maud::{Markup, html};

use super::form::Form;
use super::layout::{self, badge};
use super::scope_page::{ScopePage, name};
use crate::control::records::{Agent, StoredCredential};
use crate::control::state::Control;
use crate::control::store::{Filter, Owner};
use crate::policy::{Acting, Cascade, Credential, Sharing, Value};
use crate::text::Slug;

/// The id of a credential that is not stored yet.
const NEW: &str = "new";

/// None for an agent, whose credentials are its own.
pub async fn step(
    control: &Control,
    scope_page: &ScopePage,
    service: &Slug,
    form: &Form,
) -> anyhow::Result<Option<Markup>> {
    if scope_page.agent().is_some() {
        return Ok(None);
    }
    let owner = scope_page.owner();
    let level = name(scope_page.owner()).0;
    let mut db = control.store.read().await?;
    let agents = db.all::<Agent>(Filter::Within(owner)).await?;
    let below = db.all::<StoredCredential>(Filter::Within(owner)).await?;
    let above = scope_page
        .view
        .records
        .credentials()
        .filter(|row| row.owner != *owner);
    let mut rivals = HashMap::<_, Vec<_>>::new();
    for row in below
        .iter()
        .chain(above)
        .filter(|row| row.body.service == *service)
    {
        rivals
            .entry(&row.owner)
            .or_default()
            .push(row.credential(Value::withheld()));
    }
    let present = rivals
        .remove(owner)
        .and_then(|own| Some(own.first()?.sharing));
    let affected = |sharing| {
        let (scope, scope_id) = owner.scope();
        let new = Credential {
            id: Some(NEW.to_owned()),
            scope,
            scope_id,
            sharing,
            ..Credential::blank(service.clone())
        };
        let gets_it = |agent: &Owner| {
            let along = [agent.org(), agent.parent(), agent.clone()];
            let others = along.iter().filter_map(|level| rivals.get(level)).flatten();
            let candidates = others.chain([&new]).cloned();
            Cascade::resolve(candidates, &agent.lineage(), Acting::Agent).is_winner(NEW)
        };
        agents.iter().filter(|agent| gets_it(&agent.owner)).count()
    };
    let chosen = form
        .parse("sharing_mode")
        .ok()
        .or(present)
        .unwrap_or(Sharing::Inherit);
    let modes = [
        (
            Sharing::Inherit,
            "A default. Anything below can connect its own instead.".to_owned(),
        ),
        (
            Sharing::Enforce,
            "The only credential that anything below can use.".to_owned(),
        ),
        (
            Sharing::Isolated,
            format!("Not shared. Only this {level}'s own jobs use it."),
        ),
    ];
    Ok(Some(html! {
        fieldset {
            legend { h3 { span.step { "2" } "Choose how it is shared" } }
            @for (mode, meaning) in modes {
                label.choice {
                    input type="radio" name="sharing_mode" value=(mode) checked[mode == chosen];
                    span.grow { strong { (mode) } " " span.muted { (meaning) } }
                    (badge("plain", layout::count(affected(mode), "agent")))
                }
            }
        }
    }))
}
