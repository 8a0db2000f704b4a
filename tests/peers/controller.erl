%% A controller on Erlang/OTP's megaco stack, driven over standard input and output.
%%
%% Each input line holds the actions of one transaction. megaco parses them, encodes them its own
%% way, runs the transaction and decodes the reply. Output lines are "port N", "reply TEXT" and
%% "request TEXT", in megaco's compact encoding. A vertical tab stands for a line end.
-module(controller).
-behaviour(megaco_user).

-export([main/1]).
-export([
    handle_connect/3,
    handle_disconnect/4,
    handle_syntax_error/4,
    handle_message_error/4,
    handle_trans_request/4,
    handle_trans_long_request/4,
    handle_trans_reply/5,
    handle_trans_ack/5,
    handle_unexpected_trans/4,
    handle_trans_request_abort/5,
    handle_segment_reply/6
]).

-include_lib("megaco/include/megaco.hrl").
-include_lib("megaco/include/megaco_message_v3.hrl").

-define(MID, {deviceName, "erlang"}).

%% Arguments: the protocol version to agree on, "pretty" or "compact", and "udp" or "tcp".
-spec main([string()]) -> no_return().
main([VersionText, Form, Transport]) ->
    Version = list_to_integer(VersionText),
    persistent_term:put(version, Version),
    ok = megaco:start(),
    ok = megaco:start_user(?MID, [
        {user_mod, ?MODULE},
        {user_args, [none]},
        {send_mod, list_to_atom("megaco_" ++ Transport)},
        {encoding_mod, list_to_atom("megaco_" ++ Form ++ "_text_encoder")},
        {encoding_config, []},
        {auto_ack, true},
        %% A repeated registration is still in version 1.
        {strict_version, false},
        {request_timer, #megaco_incr_timer{wait_for = 100, factor = 2, max_retries = 8}}
    ]),
    io:format("port ~b~n", [listen(Transport, megaco:user_info(?MID, receive_handle))]),
    serve(Version).

-spec listen(string(), tuple()) -> inet:port_number().
listen("udp", Handle) ->
    {ok, Transport} = megaco_udp:start_transport(),
    {ok, Socket, _} = megaco_udp:open(Transport, [
        {port, 0},
        {receive_handle, Handle},
        {udp_options, [{ip, {127, 0, 0, 1}}, {recbuf, 1048576}, {buffer, 65536}]}
    ]),
    {ok, Port} = inet:port(Socket),
    Port;
%% megaco cannot tell which port it was given, so TCP is for a network namespace of its own.
listen("tcp", Handle) ->
    {ok, Transport} = megaco_tcp:start_transport(),
    ok = megaco_tcp:listen(Transport, [
        {port, 2945}, {receive_handle, Handle}, {tcp_options, [{ip, {127, 0, 0, 1}}]}
    ]),
    2945.

-spec serve(pos_integer()) -> no_return().
serve(Version) ->
    case io:get_line("") of
        Line when is_list(Line) ->
            Text = ["T=1{", string:replace(Line, "\v", "\n", all), "}"],
            {transactionRequest, #'TransactionRequest'{actions = Actions}} = decode(Version, Text),
            [Connection] = megaco:user_info(?MID, connections),
            {Version, Result} = megaco:call(Connection, Actions, []),
            print("reply", Version, reply(Version, Result)),
            serve(Version);
        _ ->
            halt(0)
    end.

-spec decode(pos_integer(), iodata()) -> tuple().
decode(Version, Text) ->
    Bytes = iolist_to_binary(["!/", integer_to_list(Version), " erlang ", Text]),
    {ok, #'MegacoMessage'{mess = #'Message'{messageBody = {transactions, [Transaction]}}}} =
        megaco_compact_text_encoder:decode_message([], Version, Bytes),
    Transaction.

%% The record's size depends on the version, so an empty reply is parsed and then filled.
-spec reply(pos_integer(), {ok, list()} | {error, #'ErrorDescriptor'{}}) -> tuple().
reply(Version, Result) ->
    {transactionReply, Empty} = decode(Version, "P=1{ER=1{}}"),
    Filling =
        case Result of
            {ok, [{Number, _} | _] = Segments} when is_integer(Number) ->
                {actionReplies, lists:append([Part || {_, Part} <- lists:keysort(1, Segments)])};
            {ok, Actions} -> {actionReplies, Actions};
            {error, #'ErrorDescriptor'{} = Error} -> {transactionError, Error}
        end,
    {transactionReply, setelement(#'TransactionReply'.transactionResult, Empty, Filling)}.

-spec print(string(), pos_integer(), tuple()) -> ok.
print(Kind, Version, Transaction) ->
    Body = {transactions, [Transaction]},
    Message = #'MegacoMessage'{mess = #'Message'{version = Version, mId = ?MID, messageBody = Body}},
    {ok, Bytes} = megaco_compact_text_encoder:encode_message([], Version, Message),
    io:format("~s ~s~n", [Kind, binary:replace(Bytes, <<"\n">>, <<"\v">>, [global])]).

-spec handle_trans_request(term(), pos_integer(), list(), term()) -> {discard_ack, list()}.
handle_trans_request(Connection, Version, Actions, _) ->
    Replies = [answer(Connection, Version, Action) || Action <- Actions],
    Request = {transactionRequest, #'TransactionRequest'{transactionId = 1, actions = Actions}},
    %% The test goes on when it reads this line, so the reply must have left by then.
    Handler = self(),
    _ = spawn(fun() ->
        Monitor = monitor(process, Handler),
        receive
            {'DOWN', Monitor, _, _, _} -> print("request", Version, Request)
        end
    end),
    {discard_ack, Replies}.

-spec answer(term(), pos_integer(), #'ActionRequest'{}) -> #'ActionReply'{}.
answer(Connection, Version, #'ActionRequest'{contextId = Context, commandRequests = [Request]}) ->
    case Request#'CommandRequest'.command of
        {notifyReq, #'NotifyRequest'{terminationID = Terminations}} ->
            Reply = {notifyReply, #'NotifyReply'{terminationID = Terminations}},
            #'ActionReply'{contextId = Context, commandReply = [Reply]};
        {serviceChangeReq, #'ServiceChangeRequest'{terminationID = [#megaco_term_id{id = Id}] = Ids}} when
            Id =/= ["root"]
        ->
            Result = {serviceChangeResParms, #'ServiceChangeResParm'{}},
            Reply = #'ServiceChangeReply'{terminationID = Ids, serviceChangeResult = Result},
            #'ActionReply'{contextId = Context, commandReply = [{serviceChangeReply, Reply}]};
        {serviceChangeReq, _} ->
            Agreed = persistent_term:get(version),
            ok = megaco:update_conn_info(Connection, protocol_version, Agreed),
            Text = ["P=1{C=-{SC=ROOT{SV{V=", integer_to_list(Agreed), "}}}}"],
            {transactionReply, Reply} = decode(Version, Text),
            {actionReplies, [Action]} = element(#'TransactionReply'.transactionResult, Reply),
            Action
    end.

%% Anything that megaco cannot read or did not expect fails the test.
-spec fail(term()) -> no_return().
fail(What) ->
    io:format(standard_error, "the Erlang controller met ~p~n", [What]),
    halt(1).

-spec handle_syntax_error(term(), term(), term(), term()) -> no_return().
handle_syntax_error(_, _, Error, _) -> fail(Error).

-spec handle_message_error(term(), term(), term(), term()) -> no_return().
handle_message_error(_, _, Error, _) -> fail(Error).

-spec handle_trans_long_request(term(), term(), term(), term()) -> no_return().
handle_trans_long_request(_, _, Request, _) -> fail(Request).

-spec handle_connect(term(), term(), term()) -> ok.
handle_connect(_, _, _) -> ok.

-spec handle_disconnect(term(), term(), term(), term()) -> ok.
handle_disconnect(_, _, _, _) -> ok.

-spec handle_trans_reply(term(), term(), term(), term(), term()) -> ok.
handle_trans_reply(_, _, _, _, _) -> ok.

-spec handle_trans_ack(term(), term(), term(), term(), term()) -> ok.
handle_trans_ack(_, _, _, _, _) -> ok.

%% A request that was repeated on a slow machine draws a second reply.
-spec handle_unexpected_trans(term(), term(), term(), term()) -> ok.
handle_unexpected_trans(_, _, _, _) -> ok.

-spec handle_trans_request_abort(term(), term(), term(), term(), term()) -> ok.
handle_trans_request_abort(_, _, _, _, _) -> ok.

-spec handle_segment_reply(term(), term(), term(), term(), term(), term()) -> ok.
handle_segment_reply(_, _, _, _, _, _) -> ok.
