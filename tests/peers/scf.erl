%% A service control function on Erlang/OTP's diameter application.
%%
%% Arguments: the dictionary, the controller's port on loopback, and for TLS the stem of its own
%% certificate and key and the authority's file. Each input line is a term: `{'AAR', Avps}.`,
%% `{'STR', Avps}.`, or `{'RAA', Avps}.` for what the next RAA adds. Each message that it gets is
%% printed as a line of JSON, with octet strings in hexadecimal.
-module(scf).
-export([main/1]).
-export([peer_up/3, peer_down/3, pick_peer/4, prepare_request/3, prepare_retransmit/3,
         handle_answer/4, handle_error/4, handle_request/3]).
-include_lib("diameter/include/diameter.hrl").

-define(GQ, 16777222).
-define(ORIGIN, #{'Origin-Host' => "scf.example", 'Origin-Realm' => "example"}).

-spec main([string()]) -> no_return().
main([Dictionary, Port | Tls]) ->
    {ok, [Forms]} = diameter_make:codec({path, Dictionary}, [return, forms]),
    {ok, gq, Code} = compile:forms(Forms, []),
    {module, gq} = code:load_binary(gq, Dictionary, Code),
    {ok, _} = application:ensure_all_started(ssl),
    ok = diameter:start(),
    ok = diameter:start_service(scf, maps:to_list(?ORIGIN) ++ [
        {'Vendor-Id', 0}, {'Product-Name', "scf"}, {'Auth-Application-Id', [?GQ]},
        {decode_format, map}, {string_decode, false},
        {application, [{alias, common}, {dictionary, diameter_gen_base_rfc6733}, {module, scf}]},
        {application, [{alias, gq}, {dictionary, gq}, {module, scf}, {answer_errors, callback}]}]),
    true = diameter:subscribe(scf),
    Options = [{raddr, {127, 0, 0, 1}}, {rport, list_to_integer(Port)} | tls(Tls)],
    {ok, _} = diameter:add_transport(scf, {connect, [{transport_config, Options}]}),
    receive
        #diameter_event{info = Up} when element(1, Up) == up -> print(#{message => up});
        #diameter_event{info = Closed} when element(1, Closed) == closed -> print(#{message => closed})
    end,
    obey(io:read("")).

-spec tls([string()]) -> [term()].
tls([]) -> [];
tls([Own, Authority]) ->
    [{ssl_options, true}, {certfile, Own ++ ".pem"}, {keyfile, Own ++ ".key"}, {cacertfile, Authority},
     {verify, verify_peer}, {server_name_indication, "racf.example"}].

-spec obey(term()) -> no_return().
obey({ok, {'RAA', Avps}}) ->
    persistent_term:put(raa, Avps),
    print(#{message => ready}),
    obey(io:read(""));
obey({ok, {Name, Avps}}) ->
    Route = maps:merge(?ORIGIN, #{'Auth-Application-Id' => ?GQ, 'Destination-Realm' => "example"}),
    print(diameter:call(scf, gq, [Name | maps:merge(Route, Avps)], [{timeout, 20000}])),
    obey(io:read(""));
obey(_) ->
    ok = diameter:stop_service(scf),
    halt().

-spec print(term()) -> ok.
print(#diameter_packet{msg = [Name | Avps], errors = []}) -> print(Avps#{message => Name});
print(Map) when is_map(Map) -> io:format("~s~n", [json(Map)]);
print(Other) -> io:format("~0p~n", [Other]).

-spec json(term()) -> iodata().
json(Map) when is_map(Map) -> ["{", lists:join(",", [[json(K), ":", json(V)] || {K, V} <- maps:to_list(Map)]), "}"];
json([One]) -> json(One);
json(List) when is_list(List) -> ["[", lists:join(",", [json(One) || One <- List]), "]"];
json(Bytes) when is_binary(Bytes) -> [$", binary:encode_hex(Bytes), $"];
json(Atom) when is_atom(Atom) -> [$", atom_to_list(Atom), $"];
json(Number) when is_integer(Number) -> integer_to_list(Number);
json(_) -> "null".

-spec peer_up(term(), term(), State) -> State.
peer_up(_, _, State) -> State.

-spec peer_down(term(), term(), State) -> State.
peer_down(_, _, State) -> State.

-spec pick_peer([Peer], [Peer], term(), term()) -> {ok, Peer}.
pick_peer([Peer | _], _, _, _) -> {ok, Peer}.

-spec prepare_request(Packet, term(), term()) -> {send, Packet}.
prepare_request(Packet, _, _) -> {send, Packet}.

-spec prepare_retransmit(Packet, term(), term()) -> {send, Packet}.
prepare_retransmit(Packet, _, _) -> {send, Packet}.

-spec handle_answer(Packet, term(), term(), term()) -> Packet.
handle_answer(Packet, _, _, _) -> Packet.

-spec handle_error(Reason, term(), term(), term()) -> Reason.
handle_error(Reason, _, _, _) -> Reason.

-spec handle_request(#diameter_packet{}, term(), term()) -> {reply, term()}.
handle_request(#diameter_packet{msg = [Name | #{'Session-Id' := Session}]} = Packet, _, _) ->
    Answer = maps:merge(?ORIGIN, #{'Session-Id' => Session, 'Result-Code' => [2001]}),
    More = persistent_term:get(raa, #{}),
    persistent_term:put(raa, #{}),
    print(Packet),
    case Name of
        'RAR' -> {reply, ['RAA' | maps:merge(Answer, More)]};
        'ASR' -> {reply, ['ASA' | Answer]}
    end.
