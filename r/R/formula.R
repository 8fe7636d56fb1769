# Turns R's formulas into text. The command parses that and evaluates nothing, so variables, tables
# and factors' levels are filled in here.

formula_operators <- c("~", "+", "-", "*", ":", "(")
take_categories <- c("send", "receive", "average", "minimum", "maximum")
take_actors <- c(take_categories, "same", "difference")

with_formulas_as_text <- function(options) {
  given <- names(Filter(function(x) inherits(x, "formula"), options))
  found <- new.env()
  found$tables <- options[intersect(c("actors", "ties"), names(options))]
  terms <- lapply(options[given], function(formula) {
    if (length(formula) != 2) {
      fail("A formula has nothing left of the ~, as in `~ inertia()`: the events are the outcome.")
    }
    expanded(formula[[2]], environment(formula), found)
  })
  options[names(found$tables)] <- found$tables
  options[given] <- lapply(terms, function(each) {
    paste("~", deparsed(with_levels(each, found$tables[["actors"]])))
  })
  options
}

# The terms with their arguments' values. Tables among those go to `found`.
expanded <- function(term, env, found, in_term = FALSE) {
  if (is.name(term) && in_term) {
    return(value_of(term, env))
  }
  if (!is.call(term) || identical(term[[1]], quote(`|`))) {
    return(term)
  }
  name <- sub("^remstats:::?", "", deparse1(term[[1]]))
  if (name %in% c("$", "[", "[[")) {
    return(eval(term, env))
  }
  arguments <- as.list(term)[-1]
  in_term <- in_term || !name %in% formula_operators
  is_option <- !methods::allNames(arguments) %in% c("", "x", "term", "variable")
  arguments[is_option] <- lapply(arguments[is_option], eval, env)
  arguments[!is_option] <- lapply(arguments[!is_option], expanded, env, found, in_term)
  if (name %in% c(take_actors, "tie")) {
    arguments <- without_table(arguments, if (name == "tie") "ties" else "actors", found)
  }
  as.call(c(as.name(name), arguments))
}

# A name that is no variable is left to the command, which may know it as a term.
value_of <- function(name, env) {
  value <- get0(as.character(name), env)
  if (is.null(value) || is.function(value)) {
    return(name)
  }
  is_negative <- is.numeric(value) && isTRUE(value < 0)
  if (is_negative) call("(", value) else value # or a power of it would lose its sign
}

# remstats names a table in each term, where a model here has one of actors and one of ties.
without_table <- function(arguments, kind, found) {
  is_table <- vapply(arguments, function(x) is.data.frame(x) || is.matrix(x), NA)
  for (table in arguments[is_table]) {
    if (is.matrix(table) && kind == "ties") {
      table <- long_form(table, arguments[["variable"]] %||% arguments[[1]])
    }
    before <- found$tables[[kind]] %||% table
    if (!identical(before, table)) table <- merge(before, table, all = TRUE)
    found$tables[[kind]] <- table
  }
  Filter(Negate(is.null), arguments[!is_table])
}

long_form <- function(square, attribute) {
  if (is.null(rownames(square)) || is.null(colnames(square))) {
    fail("The matrix of `", attribute, "` needs the actors' names on its rows and columns.")
  }
  ties <- data.frame(rownames(square)[row(square)], colnames(square)[col(square)], c(square))
  stats::setNames(ties, c("sender", "receiver", attribute))[ties[[1]] != ties[[2]], ]
}

# As everywhere in R, a factor gives dummies, and its first level is the reference.
with_levels <- function(term, actors) {
  if (!is.call(term) || length(term) < 2 || !is.data.frame(actors)) {
    return(term)
  }
  if (!as.character(term[[1]]) %in% take_categories) {
    return(as.call(lapply(term, with_levels, actors)))
  }
  at <- match("variable", names(term), nomatch = 2)
  if (is.character(term[[at]]) && is.factor(actors[[term[[at]]]])) {
    term[[at]] <- call("factor", term[[at]], levels = levels_as_read(actors[[term[[at]]]]))
  }
  term
}

# The command reads an attribute as numbers if it can, unless they are codes such as 007.
levels_as_read <- function(values) {
  levels <- levels(droplevels(values))
  numbers <- suppressWarnings(as.numeric(sub("^FALSE$", "0", sub("^TRUE$", "1", levels))))
  if (anyNA(numbers) || any(grepl("^0\\d", levels))) gsub("\\s+", " ", trimws(levels)) else numbers
}

# deparse() would escape text by the locale, and round numbers, so values stand in for themselves.
deparsed <- function(terms) {
  values <- character()
  with_blanks <- function(term) {
    if (is.call(term)) {
      return(as.call(lapply(term, with_blanks)))
    }
    if (is.name(term)) {
      return(term)
    }
    values <<- c(values, literal(term))
    quote(a_blank)
  }
  text <- deparse1(with_blanks(terms), width.cutoff = 500L)
  blanks <- gregexpr("a_blank", text, fixed = TRUE)
  regmatches(text, blanks) <- list(values)
  text
}

literal <- function(value) {
  text <- as_text(value)
  if (!is.numeric(value) && !is.logical(value)) {
    text <- ifelse(grepl("'", text, fixed = TRUE), dQuote(text, FALSE), sQuote(text, FALSE))
  }
  if (length(text) == 1) text else paste0("c(", toString(text), ")")
}
