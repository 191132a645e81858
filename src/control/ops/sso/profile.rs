//! What an identity provider says of a person.

use serde_json::Value;

use crate::text;

const MAX_NAME_BYTES: usize = 128;

/// The two are never merged, or one's `email_verified` could vouch for the other's address.
pub struct Profile {
    pub id_token: Value,
    /// Null if it was not fetched.
    pub user_info: Value,
}

impl Profile {
    /// The claim that gives roles, or null. Anyone can type another's address, so an address counts
    /// only if it is said to be verified.
    pub fn mapped(&self, name: &str) -> &Value {
        self.claim(name, name == "email")
    }

    pub fn name(&self) -> Option<&str> {
        let names = ["email", "preferred_username"];
        names
            .into_iter()
            .find_map(|name| self.claim(name, false).as_str())
    }

    /// The subject goes with the name, since people can often change their own name.
    pub fn person(&self) -> String {
        let shown = |words: &str| text::visible(words).replace(char::is_control, " ");
        let subject = self.id_token["sub"].as_str().unwrap_or_default();
        let name = self.name().unwrap_or(subject);
        // A name must not pass for another's name and subject.
        let name = shown(text::clip(name, MAX_NAME_BYTES)).replace(['(', ')'], " ");
        let name = Vec::from_iter(name.split_whitespace()).join(" ");
        format!("{name} (sso {})", shown(subject))
    }

    fn claim(&self, name: &str, must_be_verified: bool) -> &Value {
        let is_believed = |claims: &&Value| match &claims[format!("{name}_verified")] {
            Value::Null => !must_be_verified,
            flag => flag == true || flag == "true",
        };
        let believed = [&self.id_token, &self.user_info]
            .into_iter()
            .filter(is_believed);
        let mut values = believed.map(|claims| {
            let nested = || name.split('.').fold(claims, |value, key| &value[key]);
            claims.get(name).unwrap_or_else(nested)
        });
        values
            .find(|value| !value.is_null())
            .unwrap_or(&Value::Null)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn one_document_does_not_verify_the_others_address() {
        let profile = Profile {
            id_token: json!({ "email_verified": true }),
            user_info: json!({ "email": "a@example.com" }),
        };
        assert!(profile.mapped("email").is_null());
    }

    #[test]
    fn a_name_cannot_pose_as_another_subject() {
        let profile = Profile {
            id_token: json!({ "sub": "user-2", "preferred_username": "a (sso user-1)      " }),
            user_info: Value::Null,
        };
        assert_eq!(profile.person(), "a sso user-1 (sso user-2)");
    }
}
