# Runs users' functions for simstudy. It needs base R alone; session.py is the other side.
#
# A request is a file, which a line on standard input announces. Each sample's answer is added to a second file as
# soon as it is known, so that a crash shows where it happened. Lines that hold `token` tell Python to go on, and all
# other output is the user's.
local(envir = new.env(parent = baseenv()), {
  token <- commandArgs(TRUE)[1]
  folder <- commandArgs(TRUE)[2]
  sources <- list()
  shown <- list(source = "", names = character())
  warned <- character()
  replicate_seed <- 0L
  say <- function(word) {
    while (sink.number()) sink()
    cat(token, word, "\n", sep = "")
    flush(stdout())
  }

  hear <- function() {
    input <- file("stdin", "r")
    on.exit(close(input))
    line <- readLines(input, 1)
    if (!length(line)) quit("no")
    line
  }

  read_value <- function(input) {
    head <- readBin(input, "integer", 2)
    count <- head[2]
    switch(head[1],
      NULL,
      as.logical(readBin(input, "integer", count)),
      readBin(input, "integer", count),
      readBin(input, "double", count),
      `Encoding<-`(readBin(input, "character", count), "UTF-8"),
      {
        names <- read_value(input)
        `names<-`(lapply(seq_len(count), function(k) read_value(input)), names)
      }
    )
  }

  write_answer <- function(output, answer, warnings = 0) {
    numbers <- answer$numbers
    texts <- answer$texts
    writeBin(c(isTRUE(answer$failed), warnings, length(numbers), length(texts), as.double(numbers)), output)
    if (length(texts)) writeBin(enc2utf8(texts), output, useBytes = TRUE)
    flush(output)
  }

  failure <- function(...) list(failed = TRUE, texts = paste0(...))

  # The packages that a function needs, by itself or through the file's other functions. One that it asks about
  # with requireNamespace is optional.
  packages_of <- function(name, home) {
    needed <- optional <- seen <- character()
    visit <- function(code) {
      if (is.name(code)) {
        own <- as.character(code)
        if (nzchar(own) && !own %in% seen && is.function(home[[own]])) {
          seen <<- c(seen, own)
          visit(body(home[[own]]))
        }
      } else if (is.call(code)) {
        called <- deparse(code[[1]])[1]
        named <- length(code) > 1 && (is.name(code[[2]]) || is.character(code[[2]])) && is.null(code$character.only)
        if (named && called %in% c("::", ":::", "library")) needed <<- c(needed, as.character(code[[2]]))
        if (named && called %in% c("require", "requireNamespace")) optional <<- c(optional, as.character(code[[2]]))
        lapply(as.list(code), visit)
      }
    }
    visit(as.name(name))
    setdiff(needed, optional)
  }

  start_from <- function(seed) {
    set.seed(seed)
    if (globalenv()$.Random.seed[1] != 10403L) set.seed(seed, "Mersenne-Twister", "Inversion", "Rejection")
  }

  # Options that have changed are put back, and their changed values are returned. New ones stay, as packages need them.
  restore <- function(before) {
    now <- as.list(.Options)
    if (identical(now, before)) return(list())
    changed <- !mapply(identical, before, now[names(before)])
    options(before[changed])
  }

  # Each file has its own environment. Packages such as mice look for users' functions in the global one, so
  # that shows those of the file that is in use.
  use <- function(request) {
    setwd(request$folder)
    if (is.null(sources[[request$key]])) {
      home <- new.env(parent = globalenv())
      home$source <- function(file, local = home, ...) base::source(file, local = local, ...)
      # A function's own seed would give every replicate the same random numbers.
      home$set.seed <- function(seed, ...) base::set.seed(bitwXor(as.integer(c(seed, 0)[1]), replicate_seed), ...)
      replicate_seed <<- 0L
      rm(list = shown$names, envir = globalenv())
      shown <<- list(source = "", names = character())
      before <- as.list(.Options)
      start_from(1L)
      eval(parse(text = request$code, keep.source = FALSE, encoding = "UTF-8"), home)
      attr(home, "options") <- restore(before)
      sources[[request$key]] <<- home
    }
    home <- sources[[request$key]]
    if (shown$source != request$key) {
      rm(list = shown$names, envir = globalenv())
      list2env(as.list(home), globalenv())
      shown <<- list(source = request$key, names = ls(home))
    }
    home
  }

  # The function's parameters, with "=" after those that have a default, and "==" where that is NULL.
  load <- function(request) {
    home <- use(request)
    if (!is.function(home[[request$name]])) {
      return(list(numbers = 0, texts = setdiff(Filter(function(own) is.function(home[[own]]), ls(home)), c("source", "set.seed"))))
    }
    for (package in packages_of(request$name, home)) loadNamespace(package)
    parameters <- formals(home[[request$name]])
    has_default <- vapply(parameters, function(value) !identical(value, quote(expr = )), NA)
    list(numbers = 1, texts = paste0(names(parameters), ifelse(has_default, "=", ""), ifelse(vapply(parameters, is.null, NA), "=", "")))
  }

  columns_of <- function(frame, wanted, rows) {
    answer <- list()
    for (name in names(wanted)) {
      values <- .subset2(frame, name)
      if (length(values) != nrow(frame) || !is.atomic(values)) return(failure("returned no column ", name, " of the right type"))
      values <- values[rows]
      if (wanted[[name]] == "text") {
        answer$texts <- c(answer$texts, ifelse(is.na(values), "", as.character(values)))
      } else {
        # A number that was made a factor is its label, and not its code.
        answer$numbers <- c(answer$numbers, as.double(if (is.factor(values)) as.character(values) else values))
      }
    }
    answer
  }

  as_completed <- function(result, sample, wanted) {
    if (!is.data.frame(result)) return(failure("returned ", class(result)[1], ", not the completed data frame"))
    if (nrow(result) != nrow(sample)) return(failure("returned the wrong number of rows"))
    rows <- order(suppressWarnings(as.integer(attr(result, "row.names"))))
    weights <- .subset2(result, "weight")
    if (!is.null(weights) && !identical(as.double(weights[rows]), sample$weight)) {
      return(failure("changed the weights, or the order of the rows without their names"))
    }
    columns_of(result, wanted, rows)
  }

  as_number <- function(result) {
    if (length(result) != 1 || !(is.numeric(result) || is.logical(result))) {
      return(failure("returned ", class(result)[1], " of length ", length(result), ", not one number"))
    }
    list(numbers = result)
  }

  # A step's result: the count of its columns, their names and their kinds, and then their values.
  as_table <- function(result, sample) {
    if (!is.data.frame(result)) return(failure("returned ", class(result)[1], ", not a data frame"))
    if (nrow(result) != nrow(sample)) return(failure("returned the wrong number of rows; give weight 0 to a unit that it drops"))
    if (anyDuplicated(names(result))) return(failure("returned two columns of the same name"))
    plain <- Filter(function(values) is.atomic(values) && length(values) == nrow(result), as.list(result))
    is_text <- function(name) is.factor(sample[[name]]) || is.factor(plain[[name]]) || is.character(plain[[name]])
    kinds <- vapply(names(plain), function(name) if (is_text(name)) "text" else "number", "")
    columns <- columns_of(result, kinds, order(suppressWarnings(as.integer(attr(result, "row.names")))))
    list(numbers = c(length(kinds), columns$numbers), texts = unname(c(names(kinds), kinds, columns$texts)))
  }

  # A method's own answer: each number, with its name and its name within that.
  as_answer <- function(result) {
    is_number <- function(value) length(value) == 1 && (is.numeric(value) || is.logical(value))
    is_named <- function(value) !is.null(names(value)) && all(nzchar(names(value))) && !anyDuplicated(names(value))
    if (is_number(result)) return(list(numbers = result, texts = c("", "")))
    if (!is_named(result)) return(failure("returned ", class(result)[1], " of length ", length(result), ", not one number or a named list"))
    answer <- list(numbers = numeric(), texts = character())
    for (outer in names(result)) {
      entry <- result[[outer]]
      alone <- is_number(entry) && !(is_named(entry) && (outer == "record" || names(entry) %in% c("variance", "lower", "upper") && outer != names(entry)))
      if (!alone && !(is_named(entry) && all(vapply(entry, is_number, NA)))) {
        return(failure("returned neither one number nor named numbers as ", outer))
      }
      answer$numbers <- c(answer$numbers, vapply(entry, as.double, 0))
      answer$texts <- c(answer$texts, rbind(outer, if (alone) "" else names(entry)))
    }
    answer
  }

  ask <- function(word, content) {
    question <- file(file.path(folder, "question"), "wb")
    write_answer(question, content)
    close(question)
    say(word)
    as.numeric(hear())
  }

  design_at <- function(request, k) {
    rows <- request$starts[k] + seq_len(request$sizes[k])
    design_variance <- function(u) {
      if (length(u) != length(rows) || !(is.numeric(u) || is.logical(u))) stop("design_variance() needs one value for each row of the sample")
      if (request$resampled) return(NaN)
      if (!all(is.finite(u))) stop("a value that is missing or infinite reaches design_variance()")
      ask("design", list(numbers = c(request$replicates[k], u)))
    }
    c(lapply(request$design, `[`, rows), design_variance = design_variance)
  }

  # For a variance estimator: a function that has Python compute the estimate of a data frame.
  estimator <- function(needed) {
    function(sample) {
      columns <- columns_of(sample, needed, seq_len(nrow(sample)))
      if (isTRUE(columns$failed)) stop("estimand() needs the columns ", paste(names(needed), collapse = ", "))
      ask("question", columns)
    }
  }

  sample_at <- function(request, k) {
    rows <- request$starts[k] + seq_len(request$sizes[k])
    columns <- lapply(request$columns, `[`, rows)
    for (name in names(request$levels)) {
      levels <- request$levels[[name]]
      codes <- columns[[name]]
      if (request$own_levels[[name]]) {
        kept <- sort(unique(codes))
        codes <- match(codes, kept)
        levels <- levels[kept]
      }
      columns[[name]] <- structure(codes, levels = levels, class = "factor")
    }
    structure(columns, class = "data.frame", row.names = c(NA, -length(rows)))
  }

  call_each <- function(request, output) {
    home <- use(request)
    own <- home[[request$name]]
    general <- as.list(.Options)
    on.exit(restore(general))
    options(attr(home, "options"))
    of_file <- as.list(.Options)
    arguments <- request$options
    if (!is.null(request$estimand)) arguments$estimand <- estimator(request$estimand)
    if (!is.null(request$design)) arguments$design <- quote(design)
    # The call names its argument, so that an error or a model does not hold a copy of the data as text.
    call <- as.call(c(quote(own), quote(sample), arguments))
    count_warning <- function(warning) {
      if (getOption("warn") >= 2) return()
      warnings <<- warnings + 1
      text <- conditionMessage(warning)
      if (length(warned) < 5 && !text %in% warned) message("Warning from R: ", text)
      warned <<- utils::head(union(warned, text), 5)
      tryInvokeRestart("muffleWarning")
    }
    last_sign <- Sys.time()
    for (k in seq_along(request$sizes)) {
      sample <- sample_at(request, k)
      given <- list(own = own, sample = sample)
      if (!is.null(request$design)) given$design <- design_at(request, k)
      warnings <- 0
      replicate_seed <<- request$seeds[k]
      start_from(replicate_seed)
      answer <- tryCatch(
        {
          result <- withCallingHandlers(eval(call, given, globalenv()), warning = count_warning)
          switch(request$returns,
            table = as_table(result, sample),
            answer = as_answer(result),
            if (is.null(request$wanted)) as_number(result) else as_completed(result, sample, request$wanted)
          )
        },
        error = function(error) failure("raised an R error: ", conditionMessage(error))
      )
      restore(of_file)
      write_answer(output, answer, warnings)
      # Writing to a Python that is gone ends this process.
      if (unclass(Sys.time()) > unclass(last_sign) + 1) {
        say("working")
        last_sign <- Sys.time()
      }
    }
  }

  repeat {
    hear()
    input <- file(file.path(folder, "request"), "rb")
    request <- read_value(input)
    close(input)
    output <- file(file.path(folder, "answers"), "wb")
    if (is.null(request$sizes)) {
      # R names a file that it cannot open in a warning, and not in the error.
      detail <- NULL
      write_answer(output, tryCatch(
        withCallingHandlers(load(request), warning = function(warning) detail <<- paste0(" (", conditionMessage(warning), ")")),
        error = function(error) failure(conditionMessage(error), detail)
      ))
    } else {
      call_each(request, output)
    }
    close(output)
    say("done")
  }
})
