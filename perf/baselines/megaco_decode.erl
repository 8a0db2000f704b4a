%% Erlang/OTP's megaco as a peer for decoding, with its C scanner.
-module(megaco_decode).

-export([export/1, time/1]).

%% Writes the measurement messages that come with megaco into a directory, one to a file.
-spec export([string()]) -> no_return().
export([Directory]) ->
    {ok, Terms} = file:consult(filename:join(code:lib_dir(megaco), "examples/meas/time_test.msgs")),
    {pretty, Messages} = lists:keyfind(pretty, 1, Terms),
    [ok = file:write_file(filename:join(Directory, atom_to_list(Name)), Text) || {Name, Text} <- Messages],
    halt(0).

%% Prints the median of seven passes, in the form of `tidegate-perf decode`.
-spec time([string()]) -> no_return().
time(Files) ->
    {ok, Scanner} = megaco_flex_scanner:start(),
    Texts = [Text || File <- Files, {ok, Text} <- [file:read_file(File)]],
    Decode = fun(Text) ->
        {ok, _} = megaco_pretty_text_encoder:decode_message([{flex, Scanner}], dynamic, Text)
    end,
    Many = lists:append(lists:duplicate(40, Texts)),
    Times = [element(1, timer:tc(lists, foreach, [Decode, Many])) || _ <- lists:seq(1, 7)],
    io:format("~b messages, ~.2f us each~n", [length(Texts), lists:nth(4, lists:sort(Times)) / length(Many)]),
    halt(0).
