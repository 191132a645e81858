//! The org, workspace or agent that a page is about, and the frame around such a page.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Redirect, Response};
use http::StatusCode;
use http::request::Parts;
use maud::{Markup, html};
use serde::Deserialize;

use super::lists::Lists;
use super::visitor::Visitor;
use super::{PageError, layout};
use crate::control::auth::access::ScopeRef;
use crate::control::http::extract::{Path, Query};
use crate::control::ops::effective::{self, AgentView};
use crate::control::state::Control;
use crate::control::store::Owner;
use crate::policy::Scope;
use crate::refusal::{Code, Result};
use crate::text::{Slug, keywords};

keywords! {
    /// The notice to show after an action. It is a closed set, so a crafted link cannot put its own
    /// text on a page.
    pub enum Done {
        Connected,
        Shared,
        Keyed,
        Installed,
        Enforced,
        Removed,
        Rotated,
        Revoked,
        Saved,
        Approved,
        Denied,
        Created
    }
}

pub struct ScopePage {
    pub visitor: Visitor,
    pub at: ScopeRef,
    pub view: AgentView,
    /// The id of the tool, credential or connection in the path, if there is one.
    pub item: Slug,
    pub lists: Lists,
    done: Option<Done>,
}

#[derive(Deserialize)]
struct Segments {
    level: String,
    id: Slug,
    #[serde(default)]
    item: Slug,
}

#[derive(Deserialize)]
struct Notice {
    done: Option<Done>,
}

impl FromRequestParts<Arc<Control>> for ScopePage {
    type Rejection = PageError;

    async fn from_request_parts(
        parts: &mut Parts,
        control: &Arc<Control>,
    ) -> Result<Self, PageError> {
        let visitor = Visitor::from_request_parts(parts, control).await?;
        let Path(Segments { level, id, item }) = Path::from_request_parts(parts, control).await?;
        let Query(Notice { done }) = Query::from_request_parts(parts, control).await?;
        let done = done.filter(|_| parts.method.is_safe());
        let at = match &*level {
            "orgs" => ScopeRef::Scope(Scope::Org, id),
            "workspaces" => ScopeRef::Scope(Scope::Workspace, id),
            "agents" => ScopeRef::Agent(id),
            _ => {
                return Err(Code::NotFound.because("There is no such page.").into());
            }
        };
        let mut db = control.store.read().await?;
        let owner = db.owner(&visitor.principal, &at).await?;
        drop(db);
        let view = effective::for_owner(control, &owner).await?;
        Ok(Self {
            view,
            visitor,
            at,
            item,
            lists: Lists::from_request_parts(parts, control).await?,
            done,
        })
    }
}

impl ScopePage {
    pub fn owner(&self) -> &Owner {
        &self.view.records.owner
    }

    pub fn agent(&self) -> Option<&Slug> {
        self.owner().agent_id.as_ref()
    }

    pub fn can_change(&self) -> bool {
        self.visitor.principal.can_change(self.owner())
    }

    pub fn may_change(&self) -> Result<()> {
        self.visitor.principal.may_change(self.owner())
    }

    pub fn link(&self, rest: &str) -> String {
        self.visitor.link_to(self.owner()) + rest
    }

    pub fn back_to(&self, rest: &str, done: Done) -> Response {
        Redirect::to(&format!("{}?done={done}", self.link(rest))).into_response()
    }

    /// Wraps `body` in the breadcrumbs and tabs. `tab` is the path suffix of the active tab.
    pub fn page(&self, title: &str, tab: &str, status: StatusCode, body: Markup) -> Response {
        let owner = self.owner();
        let (level, id) = name(self.owner());
        let members = match level {
            "org" => Some(("/members", "Workspaces")),
            "workspace" => Some(("/members", "Agents")),
            _ => None,
        };
        let tabs = [
            Some(("", "Integrations")),
            members,
            members.map(|_| ("/routing", "Routing")),
            Some(("/activity", "Activity")),
            Some(("/approvals", "Approvals")),
            Some(("/delegations", "Delegations")),
            Some(("/access", "Access")),
            Some(("/changes", "Changes")),
        ];
        let mut above = vec![owner.org(), owner.parent()];
        above.dedup();
        above.retain(|scope| scope != owner && *scope != Owner::ROOT);
        let main = html! {
            nav.trail aria-label="Where you are" {
                @if self.visitor.principal.owner == Owner::ROOT {
                    a href=(self.visitor.home()) { "Orgs" }
                }
                @for scope in &above {
                    @let id = name(scope).1;
                    @if self.visitor.principal.can_read(scope) {
                        a href=(self.visitor.link_to(scope)) { (id) }
                    } @else {
                        span { (id) }
                    }
                }
                span aria-current="page" { (id) }
            }
            h1 { (id) " " span.level { (level) } }
            nav.tabs aria-label="Sections" {
                @for (path, label) in tabs.into_iter().flatten() {
                    a href=(self.link(path)) aria-current=[(path == tab).then_some("page")] {
                        (label)
                    }
                }
            }
            @if let Some(done) = self.done { p.notice.good role="status" { (done.message()) } }
            (body)
        };
        let document = layout::document(&format!("{title} · {id}"), Some(&self.visitor), main);
        (status, document).into_response()
    }
}

impl Done {
    fn message(self) -> &'static str {
        match self {
            Self::Connected => "Connected. The credential is encrypted, and no agent ever sees it.",
            Self::Shared => {
                "Connected. Add the tool on an agent's page, or make it required below to install \
                 it for every agent."
            }
            Self::Keyed => "Saved, with its rule. It is sent from the next request.",
            Self::Installed => "Installed. The agent can call it now.",
            Self::Enforced => {
                "Installed. Connect was skipped, because a credential is enforced for this service."
            }
            Self::Removed => "Removed, with its rule.",
            Self::Rotated => "Rotated. The next request carries the new value.",
            Self::Revoked => "Revoked. That holds from the next request.",
            Self::Saved => "Saved. That holds from the next request.",
            Self::Approved => "Approved. The request goes now, or when the agent sends it again.",
            Self::Denied => "Denied. The agent is told so.",
            Self::Created => "Created.",
        }
    }
}

impl Visitor {
    pub fn link_to(&self, owner: &Owner) -> String {
        let (level, id) = name(owner);
        format!("{}/{level}s/{id}", self.home())
    }
}

/// Such as `workspace research`.
pub fn place(owner: &Owner) -> String {
    match name(owner) {
        ("", _) => "every org".to_owned(),
        (level, id) => format!("{level} {id}"),
    }
}

/// Returns the owner's level (`org`, `workspace` or `agent`) and its id.
pub fn name(owner: &Owner) -> (&'static str, &str) {
    let mut levels = ["org", "workspace", "agent"]
        .into_iter()
        .zip(owner.columns());
    levels.rfind(|(_, id)| !id.is_empty()).unwrap_or_default()
}
