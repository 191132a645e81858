//! Finds the mutations in one GraphQL document.

use std::collections::{HashMap, HashSet};

use apollo_parser::cst::{self, CstNode, Definition, Selection};
use apollo_parser::{Lexer, Parser, TokenKind};

use crate::calls::{MAX_BODY_BYTES, MAX_CALLS, MAX_NAME_BYTES, too_large, unreadable};
use crate::policy::Call;
use crate::refusal::{Refusal, Result};
use crate::text::json::{Json, Object, VALUE_BYTES};

const MAX_DEPTH: usize = 64;
const MAX_TOKENS: usize = 100_000;

/// What one request may still take. A variable or a fragment is copied for each use, so a small
/// request could otherwise grow without bound.
pub struct Budget {
    tokens: usize,
    /// For what the arguments hold.
    bytes: usize,
    /// For the lists, objects and keys that the document puts around that.
    structure: usize,
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            tokens: MAX_TOKENS,
            bytes: 2 * MAX_BODY_BYTES,
            structure: 2 * MAX_BODY_BYTES,
        }
    }
}

impl Budget {
    /// For each token that is read, and each selection that is visited.
    fn spend_token(&mut self) -> Result<()> {
        let left = self.tokens.checked_sub(1);
        self.tokens = left.ok_or_else(|| too_large("has more than 100,000 tokens"))?;
        Ok(())
    }
}

fn spend(left: &mut usize, bytes: usize) -> Result<()> {
    let rest = left.checked_sub(bytes);
    *left = rest.ok_or_else(|| too_large("has more than 8 MiB of arguments"))?;
    Ok(())
}

/// Adds the mutations of the operation `name`, or of them all if that does not pick one.
pub fn mutations(
    text: &str,
    name: Option<&str>,
    variables: &Object,
    budget: &mut Budget,
    calls: &mut Vec<Call>,
) -> Result<()> {
    let mut operations = Vec::new();
    let mut fragments = HashMap::new();
    for definition in parse(text, budget)?.definitions() {
        match definition {
            Definition::OperationDefinition(operation) => operations.push(operation),
            Definition::FragmentDefinition(fragment) => {
                let name = text_of(fragment.fragment_name().and_then(|name| name.name()))?;
                if fragments.insert(name, fragment).is_some() {
                    return Err(invalid());
                }
            }
            _ => return Err(invalid()),
        }
    }
    let is_named = |operation: &cst::OperationDefinition| {
        operation
            .name()
            .is_some_and(|own| Some(own.text().as_str()) == name)
    };
    if operations
        .iter()
        .filter(|operation| is_named(operation))
        .count()
        == 1
    {
        operations.retain(is_named);
    }
    for operation in operations {
        if operation
            .operation_type()
            .is_some_and(|kind| kind.mutation_token().is_some())
        {
            let fields = root_fields(&operation, &fragments, budget)?;
            let mut scope = Scope::of(&operation, variables, budget)?;
            for field in fields {
                if calls.len() == MAX_CALLS {
                    return Err(too_large("has more than 100 mutations"));
                }
                calls.push(scope.call(&field)?);
            }
        }
    }
    Ok(())
}

fn parse(text: &str, budget: &mut Budget) -> Result<cst::Document> {
    // The lexer stops at the first mistake, where the parser would gather them all.
    for token in Lexer::new(text) {
        let token = token.map_err(|_| invalid())?;
        // Parsers disagree on whether these end a comment.
        let is_doubtful = |letter: char| {
            (letter.is_control() && letter != '\t') || matches!(letter, '\u{2028}' | '\u{2029}')
        };
        if token.kind() == TokenKind::Comment && token.data().contains(is_doubtful) {
            return Err(doubtful());
        }
        budget.spend_token()?;
    }
    if text.split("\r\n").any(|piece| piece.contains(['\r', '\0'])) {
        return Err(doubtful());
    }
    let tree = Parser::new(text).recursion_limit(MAX_DEPTH).parse();
    match tree.errors().next() {
        Some(error) if error.is_limit() => Err(too_large("nests more than 64 levels")),
        Some(_) => Err(invalid()),
        None => Ok(tree.document()),
    }
}

/// `@skip` and type conditions are ignored, which can only add fields.
fn root_fields(
    operation: &cst::OperationDefinition,
    fragments: &HashMap<String, cst::FragmentDefinition>,
    budget: &mut Budget,
) -> Result<Vec<cst::Field>> {
    let selections =
        |set: Option<cst::SelectionSet>| set.map(|set| set.selections()).ok_or_else(invalid);
    let mut fields = Vec::new();
    let mut spread = HashSet::new();
    let mut open = vec![selections(operation.selection_set())?];
    while let Some(innermost) = open.last_mut() {
        budget.spend_token()?;
        match innermost.next() {
            None => drop(open.pop()),
            Some(Selection::Field(field)) if text_of(field.name())? == "__typename" => {}
            Some(Selection::Field(field)) => fields.push(field),
            Some(Selection::InlineFragment(inline)) => {
                open.push(selections(inline.selection_set())?)
            }
            Some(Selection::FragmentSpread(named)) => {
                let name = text_of(named.fragment_name().and_then(|name| name.name()))?;
                let fragment = fragments.get(&name).ok_or_else(invalid)?;
                if spread.insert(name) {
                    open.push(selections(fragment.selection_set())?);
                }
            }
        }
    }
    Ok(fields)
}

/// An operation's variables.
struct Scope<'a> {
    given: &'a Object,
    /// Each that is declared, with its default.
    declared: HashMap<String, Json>,
    budget: &'a mut Budget,
}

impl<'a> Scope<'a> {
    fn of(
        operation: &cst::OperationDefinition,
        given: &'a Object,
        budget: &'a mut Budget,
    ) -> Result<Self> {
        let mut scope = Self {
            given,
            declared: HashMap::new(),
            budget,
        };
        let definitions = operation.variable_definitions().into_iter();
        for definition in definitions.flat_map(|all| all.variable_definitions()) {
            let name = text_of(definition.variable().and_then(|variable| variable.name()))?;
            let default = definition
                .default_value()
                .map(|default| scope.value(default.value()));
            let default = default.transpose()?.unwrap_or_default();
            if scope.declared.insert(name, default).is_some() {
                return Err(invalid());
            }
        }
        Ok(scope)
    }

    fn call(&mut self, field: &cst::Field) -> Result<Call> {
        let arguments = field
            .arguments()
            .into_iter()
            .flat_map(|all| all.arguments());
        Ok(Call {
            name: text_of(field.name())?,
            arguments: self
                .object(arguments.map(|argument| (argument.name(), argument.value())))?,
        })
    }

    fn object(
        &mut self,
        pairs: impl Iterator<Item = (Option<cst::Name>, Option<cst::Value>)>,
    ) -> Result<Json> {
        spend(&mut self.budget.structure, VALUE_BYTES)?;
        let mut fields = Vec::new();
        for (name, value) in pairs {
            let name = text_of(name)?;
            spend(&mut self.budget.structure, name.len())?;
            fields.push((name.into(), self.value(value)?));
        }
        Object::new(fields).map(Json::Object).ok_or_else(invalid)
    }

    fn value(&mut self, written: Option<cst::Value>) -> Result<Json> {
        let value = match written.ok_or_else(invalid)? {
            cst::Value::Variable(variable) => {
                let name = text_of(variable.name())?;
                let default = self.declared.get(&name).ok_or_else(invalid)?;
                self.given.get(&name).unwrap_or(default).clone()
            }
            cst::Value::StringValue(text) => Json::String(String::from(text).into()),
            cst::Value::IntValue(number) => number_in(&number)?,
            cst::Value::FloatValue(number) => number_in(&number)?,
            cst::Value::BooleanValue(flag) => Json::Bool(flag.true_token().is_some()),
            cst::Value::NullValue(_) => Json::Null,
            cst::Value::EnumValue(word) => Json::String(text_of(word.name())?.into()),
            cst::Value::ListValue(list) => {
                spend(&mut self.budget.structure, VALUE_BYTES)?;
                let items = list.values().map(|item| self.value(Some(item)));
                return items.collect::<Result<_>>().map(Json::Array);
            }
            cst::Value::ObjectValue(object) => {
                return self.object(
                    object
                        .object_fields()
                        .map(|field| (field.name(), field.value())),
                );
            }
        };
        spend(&mut self.budget.bytes, value.weight())?;
        Ok(value)
    }
}

fn number_in(node: &impl CstNode) -> Result<Json> {
    let token = node.syntax().first_token().ok_or_else(invalid)?;
    token
        .text()
        .parse()
        .map(Json::Number)
        .map_err(|_| invalid())
}

fn text_of(name: Option<cst::Name>) -> Result<String> {
    let token = name.and_then(|name| name.ident_token());
    let token = token.filter(|token| token.text().len() <= MAX_NAME_BYTES);
    token
        .map(|token| token.text().to_owned())
        .ok_or_else(invalid)
}

fn doubtful() -> Refusal {
    unreadable("its document has a control character that is not escaped")
}

fn invalid() -> Refusal {
    unreadable("its document is not valid GraphQL")
}
